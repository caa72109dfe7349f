"""GEE under working independence at many locations at once, with the jackknife's errors.

Arrays of rows have the locations on their last axis, and matrices have them on their first. Where the locations have
the same working weights, that axis has length one, and so one factorisation serves them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import TINY, Array, breaks
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.matrices import WHOLE_SHARE
from ddimm_spark.gmm.visible import matter
from ddimm_spark.inference import freedom, jackknife
from ddimm_spark.inference.freedom import Unevenness
from ddimm_spark.maps.slabs import Occasions

_NULL = 1e-11  # a singular value or an eigenvalue this small beside the largest is zero
_UNRELATED = 1e-6  # a coefficient with no more than this share of itself in some direction does not depend on it
_MOST_ITERATIONS, _SETTLED = 30, 1e-9  # the latter is a change in the linear predictor


class SharedDesign:
    """Rows in order of their units. The working columns `x` are orthonormal, and `to_user` gives the coefficients."""

    def __init__(self, occasions: Occasions) -> None:
        self.occasions, self.starts = occasions, np.flatnonzero(breaks([occasions.units]))
        n, p = occasions.x.shape
        scale = np.linalg.norm(occasions.x, axis=0)
        scale[scale == 0] = 1
        _, values, vectors = np.linalg.svd(np.vstack([np.linalg.qr(occasions.x / scale, "r"), np.zeros((p, p))]))
        self.to_user = vectors.T / np.where(values > _NULL * values[0], values, 1) / scale[:, None]
        self.x, self.sizes = occasions.x @ self.to_user, np.diff(self.starts)
        self._membership = csr_array((np.ones(n), np.arange(n), self.starts))

    @property
    def units(self) -> Array:
        return self.occasions.units[self.starts[:-1]]

    def by_unit(self, values: Array) -> Array:
        """Sums over the first axis."""
        if len(self.sizes) == len(values):
            return values
        return (self._membership @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def gram(x: Array, weights: Array) -> Array:
    return np.stack([(weights * column[:, None]).T @ x for column in x.T], axis=1) if x.size else np.zeros((1, 0, 0))


def null_space(x: Array, weights: Array) -> Array:
    """The projection on the directions that a location's rows do not identify."""
    values, vectors = np.linalg.eigh(gram(x, weights / np.maximum(weights.max(axis=0), TINY)))
    return vectors * (values <= _NULL)[:, None] @ vectors.mT


def inverse(x: Array, weights: Array, null: Array) -> Array:
    """Of X'WX, in the other directions."""
    size = np.maximum(weights.max(axis=0), TINY)[:, None, None]
    regular = gram(x, weights) / size + null + _NULL**2 * np.eye(x.shape[1])
    return (np.linalg.inv(regular) - null) / size


class Roots(NamedTuple):
    theta: Array  # locations by working columns
    weights: Array  # the working ones
    residuals: Array  # y − μ, times the prior weight
    converged: Array
    by_events: tuple[Array, ...] = ()  # the working weights times y / μ, and for a binary outcome (1 − y) / (1 − μ)


@dataclass(frozen=True)
class Outcomes:
    """At some locations. A missing response is zero, and has no weight."""

    design: SharedDesign
    family: Family
    y: Array
    prior: Array

    @cached_property
    def null(self) -> Array:
        return null_space(self.design.x, self.prior)

    @np.errstate(all="ignore")
    def solve(self, x: Array) -> Roots:
        """By reweighted least squares, which for the canonical link is Newton's method."""
        offset, null, link = self.design.occasions.offset[:, None], null_space(x, self.prior), self.family.link
        if self.family.is_linear:
            theta = _times(inverse(x, self.prior, null), (self.prior * (self.y - offset)).T @ x)
            residuals = self.prior * (self.y - offset - x @ theta.T)
            return Roots(theta, self.prior, residuals, np.ones(len(theta), dtype=bool))
        prior = np.broadcast_to(self.prior, self.y.shape)
        null = np.broadcast_to(null, (self.y.shape[1], *null.shape[1:]))
        eta = link((self.y + np.average(self.y, axis=0, weights=prior)) / 2)
        theta, moving = np.zeros((self.y.shape[1], x.shape[1])), np.arange(self.y.shape[1])
        for _ in range(_MOST_ITERATIONS):
            before, own = eta[:, moving], prior[:, moving]
            mean, slope = link.inverse(before)
            right = (own * (slope * (before - offset) + self.y[:, moving] - mean)).T @ x
            theta[moving] = _times(inverse(x, own * slope, null[moving]), right)
            eta[:, moving] = after = np.where(own > 0, offset + x @ theta[moving].T, 0)
            if not len(moving := moving[~(np.abs(after - before).max(axis=0) < _SETTLED)]):
                break
        eta[:, moving] = 0
        mean, slope = link.inverse(eta)
        converged = ~np.isin(np.arange(len(theta)), moving)
        by_events: tuple[Array, ...] = (prior * self.y,)
        if self.family.name == "binomial":
            by_events = (prior * self.y * (1 - mean), prior * (1 - self.y) * mean)
        return Roots(theta, prior * slope, prior * (self.y - mean), converged, by_events)

    @property
    def estimable(self) -> Array:
        """Locations by coefficients."""
        rows = self.design.to_user / np.linalg.norm(self.design.to_user, axis=1, keepdims=True)
        return np.linalg.norm(rows @ self.null, axis=-1) < _UNRELATED

    @np.errstate(divide="ignore", invalid="ignore")
    def errors(self, solved: Roots, corrected: bool) -> tuple[Array, Array]:
        """Give each coefficient's standard error and degrees of freedom, as in a fit of that location alone."""
        design = self.design
        effects = design.x @ inverse(design.x, solved.weights, self.null)  # on theta, of one in each row's residual
        counts = np.count_nonzero(design.by_unit(self.prior), axis=0)
        deleted = _Deleted.of(design, effects, solved.weights, counts)
        n_others = np.maximum(counts - deleted.marks.sum(axis=0), 0)
        leverages = np.vecdot(effects, design.x).T
        with_visible_events = [matter(design.by_unit(leverages * weights), counts) for weights in solved.by_events]
        most_df = counts - 1.0
        for weights in solved.by_events:
            most_df = np.minimum(most_df, np.count_nonzero(design.by_unit(weights), axis=0) - 1)
        errors, df = np.empty((2, len(design.to_user), len(solved.theta)))
        for at, column in enumerate(design.to_user):
            plain = (effects @ column).T
            whole = np.sum(plain**2 * solved.weights, axis=0) + TINY
            shares = design.by_unit(plain**2 * solved.weights) * deleted.marks / whole
            of_others = n_others * freedom.of_shares(np.maximum(1 - shares.sum(axis=0), 0) / np.maximum(n_others, 1))
            of_shares = freedom.of_shares(shares).sum(axis=0) + of_others
            of_lone = freedom.of_shares(deleted.lone[at] / whole)
            of_events = np.zeros(len(solved.theta))
            for weights, marks in zip(solved.by_events, with_visible_events, strict=True):
                of_one_kind = freedom.of_events(design.by_unit(plain**2 * weights) * marks / whole).sum(axis=0)
                of_events = np.maximum(of_events, of_one_kind)
            if corrected:
                squares = np.square(design.by_unit((deleted.effects @ column).T * solved.residuals) * deleted.factors)
            else:
                squares = np.square(design.by_unit(plain * solved.residuals))
            variance = squares.sum(axis=0)
            of_influences = np.einsum("gl,gl->l", squares, squares) / variance**2 if corrected else 0.0
            supported = freedom.degrees_of_freedom(most_df, Unevenness(of_influences, of_shares, of_events, of_lone))
            has_error = np.isfinite(supported) & (variance > 0)
            errors[at] = np.where(has_error, np.sqrt(variance), np.nan)
            df[at] = np.where(has_error, supported if corrected else np.inf, np.nan)
        return errors.T, df.T


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class _Deleted(NamedTuple):
    """What the jackknife makes of the rows' effects."""

    marks: Array  # the units that are left out one by one
    effects: Array  # each with its unit left out
    factors: Array  # of the units
    lone: Array  # by coefficient and location, the model's variance in directions that single units carry alone

    @classmethod
    def of(cls, design: SharedDesign, effects: Array, weights: Array, counts: Array) -> _Deleted:
        shares = design.by_unit(np.vecdot(effects, design.x).T * weights)
        is_deleted = matter(shares, counts)
        exact = effects.copy()
        lone = np.zeros((len(effects), len(design.to_user)))
        for size in np.unique(design.sizes):
            units, locations = np.nonzero(is_deleted & (design.sizes == size)[:, None])
            rows = design.starts[units, None] + np.arange(size)
            plain = effects[locations[:, None], rows]
            x = design.x[rows]
            of_rows = weights[rows, locations[:, None]][..., None]
            exact[locations[:, None], rows] = solved = jackknife.solve_low_rank(plain * of_rows, x, plain.mT).mT
            large = shares[units, locations] > 1 - WHOLE_SHARE
            unsolved = plain[large] - solved[large] + solved[large] @ (x[large].mT @ (plain[large] * of_rows[large]))
            np.add.at(lone, locations[large], np.sum((unsolved @ design.to_user.T) ** 2 * of_rows[large], axis=1))
        of_others = np.sum(shares * ~is_deleted, axis=0) / np.maximum(counts - is_deleted.sum(axis=0), 1)
        return cls(is_deleted, exact, jackknife.factors(is_deleted, counts, of_others), lone.T)
