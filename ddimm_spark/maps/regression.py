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
from ddimm_spark.gmm.leverage import SMALL_SAMPLE, VISIBLE_SHARE
from ddimm_spark.inference import jackknife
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
        return Roots(theta, prior * slope, prior * (self.y - mean), ~np.isin(np.arange(len(theta)), moving))

    @property
    def estimable(self) -> Array:
        """Locations by coefficients."""
        rows = self.design.to_user / np.linalg.norm(self.design.to_user, axis=1, keepdims=True)
        return np.linalg.norm(rows @ self.null, axis=-1) < _UNRELATED

    def errors(self, solved: Roots, corrected: bool) -> tuple[Array, Array]:
        """Each coefficient's standard error and degrees of freedom, as in a fit of that location alone."""
        design = self.design
        effects = design.x @ inverse(design.x, solved.weights, self.null)  # on theta, of one in each row's residual
        counts, factors = np.count_nonzero(design.by_unit(self.prior), axis=0), np.ones((1, 1))
        lacks_error = np.zeros((len(effects), len(design.to_user)), dtype=bool)
        if corrected:
            factors = _jackknife(design, effects, solved.weights, counts, lacks_error)
        squares, fourth_powers = np.empty((2, len(design.to_user), self.y.shape[1]))
        for at, column in enumerate(design.to_user):
            each = np.square(design.by_unit((effects @ column).T * solved.residuals) * factors)
            squares[at] = each.sum(axis=0)
            each /= np.maximum(squares[at], TINY)
            fourth_powers[at] = np.einsum("gl,gl->l", each, each)
        df = jackknife.degrees_of_freedom(np.ones(1), fourth_powers, counts - 1.0) if corrected else squares + np.inf
        return np.where(lacks_error | (squares.T == 0), np.nan, np.sqrt(squares.T)), df.T


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _jackknife(design: SharedDesign, effects: Array, weights: Array, counts: Array, lacks_error: Array) -> Array:
    """Changes the `effects` to those with the unit left out, and gives the units' factors.

    A coefficient that rests on one unit alone has nothing to measure its error by, and is marked.
    """
    shares = design.by_unit(np.vecdot(effects, design.x).T * weights)
    is_deleted = (shares > VISIBLE_SHARE) | (counts <= SMALL_SAMPLE)
    spread = np.sqrt(np.einsum("lnj,nl->lj", np.square(effects @ design.to_user.T), weights))  # by the working model
    for size in np.unique(design.sizes):
        units, locations = np.nonzero(is_deleted & (design.sizes == size)[:, None])
        rows, locations = design.starts[units, None] + np.arange(size), locations[:, None]
        plain, x = effects[locations, rows], design.x[rows]
        weighted = plain * weights[rows, locations][..., None]
        effects[locations, rows] = exact = jackknife.solved(weighted, x, plain.mT).mT
        if (large := shares[units, locations[:, 0]] > 1 - WHOLE_SHARE).any():
            unsolved = plain[large] - exact[large] + exact[large] @ (x[large].mT @ weighted[large])
            left = np.abs(unsolved @ design.to_user.T * np.sqrt(weights[rows, locations][large, :, None]))
            np.logical_or.at(
                lacks_error, locations[large, 0], (left > _UNRELATED * spread[locations[large]]).any(axis=1)
            )
    of_others = np.sum(shares * ~is_deleted, axis=0) / np.maximum(counts - is_deleted.sum(axis=0), 1)
    return jackknife.factors(is_deleted, counts, of_others)
