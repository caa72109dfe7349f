"""Errors and Wald tests at many locations at once, as a fit of each location alone would give them.

`inference.jackknife` defines the influences, and `inference.freedom` the degrees of freedom. Here they are written
with an axis l for the locations, beside n for rows, i for units, and a and b for the estimates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.matrices import WHOLE_SHARE
from ddimm_spark.gmm.visible import matter
from ddimm_spark.inference import freedom, jackknife
from ddimm_spark.inference.freedom import Unevenness
from ddimm_spark.maps.regression import Outcomes, Roots, RowSets, inverse

_SINGULAR = 1e-10  # the least eigenvalue of a correlation matrix


class ErrorRule(NamedTuple):
    is_corrected: bool  # by the jackknife
    n_sampled: int | None = None  # the subjects of a survey, whose errors are those of its design


class LocationErrors:
    """Each row's effect on the working coefficients, with and without the jackknife, and the errors from it."""

    @np.errstate(all="ignore")
    def __init__(self, outcomes: Outcomes, roots: Roots, rule: ErrorRule) -> None:
        self.roots, self.rule, self.units = roots, rule, outcomes.design.units
        z = outcomes.design.columns(outcomes.design.x, roots.weights)
        self.effects = z @ inverse(z, roots.weights, outcomes.null)  # on theta, of one in each row's residual
        counts = np.count_nonzero(self.units.total(outcomes.prior), axis=0)
        self.deleted = _Deleted.of(self.units, z, self.effects, roots.weights, counts)
        self.n_others = np.maximum(counts - self.deleted.marks.sum(axis=0), 0)
        leverages = np.vecdot(self.effects, z).T
        self.have_visible_events = [matter(self.units.total(leverages * one), counts) for one in roots.by_events]
        self.design_df = counts - 1.0
        self.most_df = self.design_df
        for weights in roots.by_events:
            self.most_df = np.minimum(self.most_df, np.count_nonzero(self.units.total(weights), axis=0) - 1)

    def of_one(self, row: Array) -> tuple[Array, Array]:
        """Give the standard error of row @ theta, and its degrees of freedom. Both are NaN where there is none."""
        covariance, df = self._covariance(row[None])
        return np.where(np.isnan(df), np.nan, np.sqrt(covariance[:, 0, 0])), df

    def test(self, matrix: Array) -> tuple[Array, Array]:
        """Give the Wald statistic of matrix @ theta, and its ν. The second is NaN where there is no test."""
        covariance, df = self._covariance(matrix)
        white = np.einsum("la,lab->lb", self.roots.theta @ matrix.T, _whitener(covariance)[0])
        have_errors = np.all([~np.isnan(self.of_one(row)[1]) for row in matrix], axis=0)
        return np.where(have_errors, np.sum(white**2, axis=1), np.nan), np.where(have_errors, df, np.nan)

    @np.errstate(all="ignore")
    def _covariance(self, matrix: Array) -> tuple[Array, Array]:
        is_jackknife = self.rule.is_corrected and self.rule.n_sampled is None
        effects = self.deleted.effects if is_jackknife else self.effects
        influences = self.units.total(_by_row(effects, matrix) * self.roots.residuals[:, None])
        if is_jackknife:
            influences *= self.deleted.factors[:, None]
        covariance = np.einsum("ial,ibl->lab", influences, influences)
        whitener, is_regular = _whitener(covariance)
        sums = self._unevenness(matrix)
        if is_jackknife:
            lengths = np.sum(np.einsum("ial,lab->ibl", influences, whitener) ** 2, axis=1)
            sums = sums._replace(of_influences=np.einsum("il,il->l", lengths, lengths))
        df = np.where(is_regular, freedom.degrees_of_freedom(self.most_df, sums, len(matrix)), np.nan)
        if (n := self.rule.n_sampled) is not None:
            return covariance * n / max(n - 1, 1), freedom.or_as_stated(df, self.design_df, len(matrix))
        return covariance, df if is_jackknife else freedom.or_as_stated(df, np.inf)

    def _unevenness(self, matrix: Array) -> Unevenness:
        """Give the sums of the units' shares of the model's covariance, and of their events' shares."""
        plain = _by_row(self.effects, matrix)
        whitener = _whitener(np.einsum("nal,nbl->lab", plain * self.roots.weights[:, None], plain))[0]
        white = np.einsum("nal,lab->nbl", plain, whitener)
        products = white[:, :, None] * white[:, None]

        def shares(weights: Array, marks: Array) -> Array:
            return self.units.total(products * weights[:, None, None]) * marks[:, None, None]

        own = shares(self.roots.weights, self.deleted.marks)
        rest = (np.eye(len(matrix))[..., None] - own.sum(axis=0)) / np.maximum(self.n_others, 1)
        of_shares = freedom.of_shares(*_traces(own)).sum(axis=0) + self.n_others * freedom.of_shares(*_traces(rest))
        lone = whitener.mT @ matrix @ self.deleted.lone @ matrix.T @ whitener
        of_events = np.zeros(len(self.roots.theta))
        for weights, marks in zip(self.roots.by_events, self.have_visible_events, strict=True):
            traces, squares = _traces(shares(weights, marks))
            of_kind = freedom.of_events(traces.sum(axis=0), np.sum(traces**2, axis=0), squares.sum(axis=0), len(matrix))
            of_events = np.maximum(of_events, of_kind)
        return Unevenness(0.0, of_shares, of_events, freedom.of_shares(*_traces(lone.transpose(1, 2, 0))))


def _by_row(effects: Array, matrix: Array) -> Array:
    """Give the effects on matrix @ theta, by row, estimate and location."""
    return np.ascontiguousarray((effects @ matrix.T).transpose(1, 2, 0))


def _traces(matrices: Array) -> tuple[Array, Array]:
    """Give tr S and tr S² of symmetric matrices, whose last axis is the locations."""
    return np.einsum("...aal->...l", matrices), np.einsum("...abl,...abl->...l", matrices, matrices)


@np.errstate(all="ignore")
def _whitener(covariances: Array) -> tuple[Array, Array]:
    """Give a W with W'CW = I for each covariance C, and mark those that are regular."""
    scale = np.sqrt(np.einsum("laa->la", covariances))
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances / scale[:, None] / scale[..., None], posinf=0, neginf=0))
    whitener = vectors / np.sqrt(np.maximum(values, _SINGULAR))[:, None] / np.maximum(scale, TINY)[..., None]
    return whitener, values[:, 0] > _SINGULAR


class _Deleted(NamedTuple):
    """What the jackknife makes of the rows' effects."""

    marks: Array  # the units that are left out one by one
    effects: Array  # each with its unit left out
    factors: Array  # of the units
    lone: Array  # by location, the model's covariance in the directions that single units carry alone

    @classmethod
    def of(cls, units: RowSets, z: Array, effects: Array, weights: Array, counts: Array) -> _Deleted:
        shares = units.total(np.vecdot(effects, z).T * weights)
        is_deleted = matter(shares, counts)
        z = np.broadcast_to(z, effects.shape)
        exact = effects.copy()
        lone = np.zeros((len(effects), z.shape[-1], z.shape[-1]))
        for size in np.unique(units.sizes):
            chosen, locations = np.nonzero(is_deleted & (units.sizes == size)[:, None])
            rows = units.starts[chosen, None] + np.arange(size)
            plain = effects[locations[:, None], rows]
            x = z[locations[:, None], rows]
            of_rows = weights[rows, locations[:, None]][..., None]
            exact[locations[:, None], rows] = solved = jackknife.solve_low_rank(plain * of_rows, x, plain.mT).mT
            large = shares[chosen, locations] > 1 - WHOLE_SHARE
            unsolved = plain[large] - solved[large] + solved[large] @ (x[large].mT @ (plain[large] * of_rows[large]))
            np.add.at(lone, locations[large], (unsolved * of_rows[large]).mT @ unsolved)
        of_others = np.sum(shares * ~is_deleted, axis=0) / np.maximum(counts - is_deleted.sum(axis=0), 1)
        return cls(is_deleted, exact, jackknife.factors(is_deleted, counts, of_others), lone)
