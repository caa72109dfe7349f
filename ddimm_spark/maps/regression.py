"""GEE under working independence at many locations at once, with or without a fixed effect for each subject.

Arrays of rows have the locations on their last axis, and matrices have them on their first. Where the locations have
the same working weights, that axis has length one, and so one factorisation serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import TINY, Array, breaks
from ddimm_spark.equations.families import Family
from ddimm_spark.maps.slabs import Occasions
from ddimm_spark.methods.within import NO_EVENT, ONLY_ROW

_NULL = 1e-11  # a singular value or an eigenvalue this small beside the largest is zero
_UNRELATED = 1e-6  # a coefficient with no more than this share of itself in some direction does not depend on it
_MOST_ITERATIONS = 40
_SETTLED = 1e-9  # a change in the linear predictor
_VANISHED = 1e-10  # of the mean outcome: a fitted mean this near an outcome at the edge of its range has reached it
_RUNNING_OFF = 1e-3  # a predictor that changes by this much, when all others have settled, is on its way to infinity


class RowSets:
    """Neighbouring rows that have the same key."""

    def __init__(self, keys: Array) -> None:
        self.starts = np.flatnonzero(breaks([keys]))
        self.keys = keys[self.starts[:-1]]
        self.sizes = np.diff(self.starts)
        self._membership = csr_array((np.ones(len(keys)), np.arange(len(keys)), self.starts))

    def total(self, values: Array) -> Array:
        """Add up each set's rows, which are on the first axis."""
        if len(self.sizes) == len(values):
            return values
        return (self._membership @ values.reshape(len(values), -1)).reshape(len(self.sizes), *values.shape[1:])

    def spread(self, values: Array) -> Array:
        """Give each row its set's value."""
        return np.repeat(values, self.sizes, axis=0)

    def centred(self, values: Array, weights: Array) -> Array:
        """Take off each set's weighted mean."""
        return values - self.spread(self.total(values * weights) / np.maximum(self.total(weights), TINY))


def within_subjects(occasions: Occasions) -> Array:
    """Give the columns less each subject's mean. One that never changes within a subject is exactly zero."""
    subjects = RowSets(occasions.subjects)
    changes = occasions.x - subjects.spread(occasions.x[subjects.starts[:-1]])
    return subjects.centred(changes, np.ones((len(changes), 1)))


class SharedDesign:
    """Rows in order of units and subjects. The working columns `x` are orthonormal, and `to_user` undoes that."""

    def __init__(self, occasions: Occasions, fitted: Array, has_fixed_effects: bool) -> None:
        """`fitted` are the places of the columns that have a coefficient."""
        self.occasions = occasions
        self.units = RowSets(occasions.units)
        self.subjects = RowSets(occasions.subjects) if has_fixed_effects else None
        x = (within_subjects(occasions) if has_fixed_effects else occasions.x)[:, fitted]
        scale = np.linalg.norm(x, axis=0)
        scale[scale == 0] = 1
        _, values, vectors = np.linalg.svd(np.vstack([np.linalg.qr(x / scale, "r"), np.zeros((len(scale),) * 2)]))
        self.to_user = vectors.T / np.where(values > _NULL * values[0], values, 1) / scale[:, None]
        self.x = x @ self.to_user

    def columns(self, x: Array, weights: Array) -> Array:
        """Give z, by location, row and column: x itself, or under fixed effects x less each subject's weighted mean."""
        if self.subjects is None:
            return x[None]
        return np.ascontiguousarray(self.subjects.centred(x[:, None], weights[..., None]).transpose(1, 0, 2))


def gram(z: Array, weights: Array) -> Array:
    """Z'WZ at each location."""
    return (z * weights.T[..., None]).mT @ z


def null_space(z: Array, weights: Array) -> Array:
    """Give the projection on the directions that a location's rows do not identify."""
    values, vectors = np.linalg.eigh(gram(z, weights / np.maximum(weights.max(axis=0), TINY)))
    return vectors * (values <= _NULL)[:, None] @ vectors.mT


def inverse(z: Array, weights: Array, null: Array) -> Array:
    """Invert Z'WZ in the directions that are identified."""
    size = np.maximum(weights.max(axis=0), TINY)[:, None, None]
    regular = gram(z, weights) / size + null + _NULL**2 * np.eye(z.shape[-1])
    return (np.linalg.inv(regular) - null) / size


def _least_squares(z: Array, weights: Array, null: Array, weighted_outcome: Array) -> Array:
    right = weighted_outcome.T @ z[0] if len(z) == 1 else np.einsum("nl,lnp->lp", weighted_outcome, z)
    return (inverse(z, weights, null) @ right[..., None])[..., 0]


class Roots(NamedTuple):
    theta: Array  # locations by working columns
    weights: Array  # the working ones
    residuals: Array  # y − μ, times the prior weight
    converged: Array
    by_events: tuple[Array, ...] = ()  # the working weights times y / μ, and for a binary outcome (1 − y) / (1 − μ)
    separated: Array | None = None  # the rows that some coefficients fit perfectly, by going to infinity


@dataclass(frozen=True)
class Outcomes:
    """The responses at some locations. One that is missing is zero, and has no weight."""

    design: SharedDesign
    family: Family
    y: Array
    prior: Array

    @cached_property
    def null(self) -> Array:
        return null_space(self.design.columns(self.design.x, self.prior), self.prior)

    def identifies(self, matrix: Array) -> Array:
        """Mark, by location, those rows of a matrix of working coefficients that the data determine."""
        rows = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
        return np.linalg.norm(rows @ self.null, axis=-1) < _UNRELATED

    def at(self, locations: Array) -> Outcomes:
        prior = self.prior if self.prior.shape[1] == 1 else self.prior[:, locations]
        return replace(self, y=self.y[:, locations], prior=prior)

    def without(self, marked: Array) -> Outcomes:
        """Leave out some responses. Locations that share their weights go on doing so if they lose the same rows."""
        return replace(self, prior=self.prior * ~marked) if marked.any() else self

    def informative(self) -> tuple[Outcomes, dict[str, int]]:
        """Leave out the subjects whose fixed effect fits them perfectly, and count their responses by reason."""
        if (subjects := self.design.subjects) is None:
            return self, {}
        is_present = self.prior > 0
        idle = {ONLY_ROW: is_present & subjects.spread(subjects.total(is_present) == 1)}
        if not self.family.is_linear:
            idle[NO_EVENT] = is_present & ~idle[ONLY_ROW] & subjects.spread(subjects.total(self.prior * self.y) == 0)
        outcomes = self
        for marked in idle.values():
            outcomes = outcomes.without(marked)
        return outcomes, {reason: int(np.broadcast_to(marked, self.y.shape).sum()) for reason, marked in idle.items()}

    def solve(self, x: Array) -> Roots:
        """Fit the model with these columns at every location."""
        z = self.design.columns(x, self.prior)
        null = null_space(z, self.prior)
        if not self.family.is_linear:
            return self._by_newton(x, np.broadcast_to(null, (self.y.shape[1], *null.shape[1:])))
        y = self._less_levels(self.y - self.design.occasions.offset[:, None], self.prior)
        theta = _least_squares(z, self.prior, null, self.prior * y)
        residuals = self.prior * (y - self._less_levels(x @ theta.T, self.prior))
        return Roots(theta, self.prior, residuals, np.ones(len(theta), dtype=bool))

    def _less_levels(self, values: Array, weights: Array) -> Array:
        return values if self.design.subjects is None else self.design.subjects.centred(values, weights)

    @np.errstate(all="ignore")
    def _by_newton(self, x: Array, null: Array) -> Roots:
        """Reweighted least squares, which for the canonical link is Newton's method.

        A location is done when each of its rows has settled, or has a fitted mean that has reached its outcome at the
        edge of the range. Rows of the second kind whose predictor still runs off are separated.
        """
        link = self.family.link
        offset = self.design.occasions.offset[:, None]
        prior = np.broadcast_to(self.prior, self.y.shape)
        typical = np.sum(prior * self.y, axis=0) / np.maximum(prior.sum(axis=0), TINY)
        is_at_edge = (self.y == 0) | ((self.y == 1) & (self.family.name == "binomial"))
        eta = np.nan_to_num(link((self.y + typical) / 2), posinf=0, neginf=0)
        theta = np.zeros((self.y.shape[1], x.shape[1]))
        separated = np.zeros(self.y.shape, dtype=bool)
        moving = np.arange(self.y.shape[1])
        for _ in range(_MOST_ITERATIONS):
            before, own, y = eta[:, moving], prior[:, moving], self.y[:, moving]
            mean, slope = link.inverse(before)
            weights = own * slope
            unexplained = self._less_levels(before - offset - x @ theta[moving].T, weights)  # zero after one step
            z = self.design.columns(x, weights)
            theta[moving] += _least_squares(z, weights, null[moving], weights * unexplained + own * (y - mean))
            eta[:, moving] = np.where(own > 0, self._with_levels(offset + x @ theta[moving].T, y, own), 0)
            change = np.abs(eta[:, moving] - before)
            has_vanished = is_at_edge[:, moving] & (np.abs(y - mean) < _VANISHED * typical[moving])
            is_done = ((change < _SETTLED) | has_vanished).all(axis=0)
            separated[:, moving] = has_vanished & (change > _RUNNING_OFF) & is_done
            if not len(moving := moving[~is_done]):
                break
        eta[:, moving] = 0
        mean, slope = link.inverse(eta)
        converged = ~np.isin(np.arange(len(theta)), moving)
        by_events: tuple[Array, ...] = (prior * self.y,)
        if self.family.name == "binomial":
            by_events = (prior * self.y * (1 - mean), prior * (1 - self.y) * mean)
        return Roots(theta, prior * slope, prior * (self.y - mean), converged, by_events, separated)

    def _with_levels(self, eta: Array, y: Array, prior: Array) -> Array:
        """Add each subject's Poisson level, with which its fitted counts add up to its observed ones."""
        if (subjects := self.design.subjects) is None:
            return eta
        eta = np.where(prior > 0, subjects.centred(eta, prior), 0)
        return eta + subjects.spread(np.log(subjects.total(prior * y) / subjects.total(prior * np.exp(eta))))
