"""The task of one range of locations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array, merge
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.least_squares import EXACT_FIT
from ddimm_spark.maps.cutting import Lost
from ddimm_spark.maps.draws import Draws, statistics
from ddimm_spark.maps.regression import Outcomes, Roots, SharedDesign
from ddimm_spark.maps.slabs import Occasions, Roster, Slab

FITTED, TOO_FEW, NO_EVENTS, NO_VARIATION, NO_ROOT = range(5)
REASONS = ("", "too few subjects", "no events", "no variation", "no finite estimate")

_VALUES_AT_ONCE = 1 << 21
_FEWEST_UNITS = 3
_SMALL_GROUP, _MORE_VARIABLE, _SKEWED = 1 / 3, 1.5**2, 1.0  # a share of the rows, a ratio of variances, a skewness


class AtLocations(NamedTuple):
    """A row a location."""

    locations: Array
    reasons: Array
    counts: Array  # of responses
    figures: Array  # the estimate, its error and its degrees of freedom, each by coefficient
    observed: Array  # t², by tested column and kind of draw
    is_doubtful: Array  # by tested column


class RangeFitted(NamedTuple):
    each: AtLocations
    largest: Array  # t², by tested column, kind and draw


def roll_call(item: tuple[int, Sequence[Any]]) -> tuple[Roster | None, Lost]:
    present = [piece.observed() for piece in item[1] if not isinstance(piece, dict)]
    present = [occasions for occasions in present if len(occasions.units)]
    lost: Lost = reduce(merge, (piece for piece in item[1] if isinstance(piece, dict)), {})
    return Roster.of(Occasions.joined(present)) if present else None, lost


@dataclass(frozen=True)
class RangeFitter:
    """It is sent to the executors."""

    family: Family
    tested: list[int]
    draws: Draws
    corrected: bool

    def __call__(self, item: tuple[int, Sequence[Any]]) -> Iterator[RangeFitted]:
        pieces = [piece for piece in item[1] if not isinstance(piece, dict)]
        found = [self._of_matrix(slab) for slab in pieces[0].matrices(pieces)] if pieces else []
        if found:
            each = AtLocations(*map(np.concatenate, zip(*(one.each for one in found), strict=True)))
            yield RangeFitted(each, np.max([one.largest for one in found], axis=0))

    def _of_matrix(self, slab: Slab) -> RangeFitted:
        present = ~np.isnan(slab.y)
        n_tested, p, count = len(self.tested), slab.occasions.x.shape[1], len(slab.locations)
        each = AtLocations(
            locations=slab.locations,
            reasons=np.full(count, TOO_FEW),
            counts=np.count_nonzero(present, axis=0),
            figures=np.full((count, 3, p), np.nan),
            observed=np.full((count, n_tested, 2), np.nan),
            is_doubtful=np.zeros((count, n_tested), dtype=bool),
        )
        found = RangeFitted(each, np.zeros((n_tested, 2, self.draws.count + 1)))
        rows = np.flatnonzero(present.any(axis=1))
        if len(rows):
            rows = rows[np.argsort(slab.occasions.units[rows], kind="stable")]
            self._fill(found, SharedDesign(slab.occasions.at(rows)), slab.y, rows)
        return found

    def _fill(self, found: RangeFitted, design: SharedDesign, y: Array, rows: Array) -> None:
        """Locations that have every row go together, since they have the same weights."""
        signs = self.draws.signs(design.units)
        step = max(_VALUES_AT_ONCE // (design.x.shape[1] * max(len(rows), self.draws.count)), 1)
        shuffles = [self.draws.shuffles(column, design.units) for column in self.tested]
        is_whole = found.each.counts == len(rows)
        for alike in (np.flatnonzero(is_whole), np.flatnonzero(~is_whole & (found.each.counts > 0))):
            for places in (alike[start : start + step] for start in range(0, len(alike), step)):
                values = y[np.ix_(rows, places)].astype(float, copy=False)
                found.each.reasons[places] = reasons = self._reasons(design, values)
                if (kept := reasons == FITTED).any():
                    self._fit(found, places[kept], self._outcomes(design, values[:, kept]), signs, shuffles)

    def _reasons(self, design: SharedDesign, y: Array) -> Array:
        present, low, high = ~np.isnan(y), np.fmin.reduce(y), np.fmax.reduce(y)
        too_few = np.count_nonzero(design.by_unit(present), axis=0) < _FEWEST_UNITS
        no_events = (high == 0) & (not self.family.is_linear)
        return np.select([too_few, no_events, low == high], [TOO_FEW, NO_EVENTS, NO_VARIATION], FITTED)

    def _outcomes(self, design: SharedDesign, y: Array) -> Outcomes:
        absent, weights = np.isnan(y), design.occasions.weights[:, None]
        if not absent.any():
            return Outcomes(design, self.family, y, weights)
        return Outcomes(design, self.family, np.where(absent, 0, y), weights * ~absent)

    def _fit(self, found: RangeFitted, places: Array, outcomes: Outcomes, signs: Array, shuffles: list[Any]) -> None:
        each, design = found.each, outcomes.design
        roots = outcomes.solve(design.x)
        rank = design.x.shape[1] - np.rint(np.einsum("lpp->l", outcomes.null))
        of_outcome = np.sum(np.square(outcomes.prior * outcomes.y), axis=0)
        is_exact = np.sum(np.square(roots.residuals), axis=0) <= EXACT_FIT * of_outcome
        reasons = np.select(
            [each.counts[places] <= rank + 1, ~roots.converged, is_exact], [TOO_FEW, NO_ROOT, NO_VARIATION]
        )
        figures = np.stack([roots.theta @ design.to_user.T, *outcomes.errors(roots, self.corrected)], axis=1)
        is_known = outcomes.estimable & (reasons == FITTED)[:, None]
        each.reasons[places], each.figures[places] = reasons, np.where(is_known[:, None], figures, np.nan)
        for at, column in enumerate(self.tested):
            counted = ~np.isnan(each.figures[places, 1, column])
            for kind, squares in enumerate(statistics(outcomes, column, signs, shuffles[at])):
                each.observed[places[counted], at, kind] = squares[0, counted]
                largest = squares.max(axis=1, where=counted, initial=0)
                found.largest[at, kind] = np.maximum(found.largest[at, kind], largest)
            each.is_doubtful[places, at] = counted & _is_doubtful(design.occasions.x[:, column], roots)


@np.errstate(all="ignore")
def _is_doubtful(x: Array, roots: Roots) -> Array:
    """Whether the column marks a small group whose outcomes are skewed, and more variable than the others'."""
    marked = x == x.max() if 2 * np.count_nonzero(x == x.max()) < len(x) else x == x.min()
    if len(np.unique(x)) != 2 or marked.mean() > _SMALL_GROUP:
        return np.zeros(roots.residuals.shape[1], dtype=bool)
    groups, e = np.array([marked, ~marked], dtype=float), roots.residuals / np.sqrt(roots.weights + TINY)
    counts = groups @ (roots.weights > 0)
    variances = groups @ (e * e) / counts
    skewness = np.sum(groups @ (e * e * e) / variances**1.5, axis=0) / counts.sum(axis=0)
    return (variances[0] > _MORE_VARIABLE * variances[1]) & (np.abs(skewness) > _SKEWED)
