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
from ddimm_spark.maps.asking import Asked
from ddimm_spark.maps.cutting import Lost
from ddimm_spark.maps.draws import Draws, statistics
from ddimm_spark.maps.regression import Outcomes, Roots, SharedDesign, within_subjects
from ddimm_spark.maps.slabs import Occasions, Roster, Slab
from ddimm_spark.maps.wald import ErrorRule, LocationErrors

FITTED, TOO_FEW, NO_EVENTS, NO_VARIATION, NO_ROOT = range(5)
REASONS = ("", "too few subjects", "no events", "no variation", "no finite estimate")
N_KINDS = 2  # of draw: signs and shuffles
_VALUES_AT_ONCE = 1 << 21
_FEWEST_UNITS = 3
_SMALL_GROUP, _MORE_VARIABLE, _SKEWED = 1 / 3, 1.5**2, 1.0  # a share of the rows, a ratio of variances, a skewness


class AtLocations(NamedTuple):
    """The results at some locations. Each array has a row a location."""

    reasons: Array
    counts: Array  # of responses
    figures: Array  # the estimate, its error and its degrees of freedom, each by estimate
    is_infinite: Array  # by estimate
    tests: Array  # Wald's statistic and its ν, each by term
    observed: Array  # the size of the draws' statistic in the data, by hypothesis and kind of draw
    is_doubtful: Array  # by tested estimate

    @classmethod
    def empty(cls, count: int, asked: Asked) -> AtLocations:
        return cls(
            reasons=np.full(count, TOO_FEW),
            counts=np.zeros(count, dtype=int),
            figures=np.full((count, 3, len(asked.estimates)), np.nan),
            is_infinite=np.zeros((count, len(asked.estimates)), dtype=bool),
            tests=np.full((count, 2, len(asked.terms)), np.nan),
            observed=np.full((count, len(asked.hypotheses), N_KINDS), np.nan),
            is_doubtful=np.zeros((count, len(asked.tested)), dtype=bool),
        )

    def put(self, places: Array, other: AtLocations) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[places] = theirs


@dataclass
class RangeFitted:
    """What the driver gets of some locations."""

    locations: Array
    each: AtLocations
    largest: Array  # the size of the statistic, by hypothesis, kind and draw
    is_used: Array  # marks the roster's members
    lost: Lost


class Drawn(NamedTuple):
    """The draws' statistics at some locations. They are zero where there is no test."""

    locations: Array
    statistics: dict[tuple[int, int], Array]  # by hypothesis and kind, with a row a draw


class FittedColumns(NamedTuple):
    """How the formula's columns stand to those that are fitted, and to those of the occasions."""

    kept: Array  # marks those that the fixed effects do not absorb
    mixes: Array  # a row for each that is kept. A hypothesis times this is the same in all the formula's columns.
    factors: list[list[int]]  # as `Study.factors` gives them


def roll_call(has_fixed_effects: bool, item: tuple[int, Sequence[Any]]) -> tuple[Roster | None, Array | None, Lost]:
    """Give a range's units, the products of its columns within subjects, and what was dropped on the way."""
    lost: Lost = reduce(merge, (piece for piece in item[1] if isinstance(piece, dict)), {})
    present = [piece.observed() for piece in item[1] if not isinstance(piece, dict)]
    if not any(len(occasions.units) for occasions in present):
        return None, None, lost
    occasions = Occasions.joined(present)
    changes = within_subjects(occasions.at(np.argsort(occasions.subjects))) if has_fixed_effects else None
    return Roster.of(occasions), None if changes is None else changes.T @ changes, lost


@dataclass(frozen=True)
class RangeFitter:
    """Gives a `RangeFitted` for each matrix, and `Drawn` pieces if they are wanted. It is sent to the executors."""

    family: Family
    asked: Asked
    columns: FittedColumns
    has_fixed_effects: bool
    rule: ErrorRule
    draws: Draws
    gives_draws: bool

    def __call__(self, item: tuple[int, Sequence[Any]]) -> Iterator[RangeFitted | Drawn]:
        pieces = [piece for piece in item[1] if not isinstance(piece, dict)]
        for slab in pieces[0].matrices(pieces) if pieces else ():
            yield from self._of_matrix(slab)

    def _of_matrix(self, slab: Slab) -> Iterator[RangeFitted | Drawn]:
        """Fit a matrix's locations. Those that have every row go together, since they have the same weights."""
        is_present = ~np.isnan(slab.y)
        if not len(rows := np.flatnonzero(is_present.any(axis=1))):
            return
        rows = rows[np.lexsort([slab.occasions.subjects[rows], slab.occasions.units[rows]])]
        occasions = slab.occasions.at(rows)
        design = SharedDesign(occasions, np.flatnonzero(self.columns.kept), self.has_fixed_effects)
        signs = self.draws.signs(design.units.keys)
        in_full = (matrix @ self.columns.mixes for matrix in self.asked.hypotheses)
        shuffles = [self.draws.shuffles(matrix, self.columns.factors, design.units.keys) for matrix in in_full]
        fitted = RangeFitted(
            locations=slab.locations,
            each=AtLocations.empty(len(slab.locations), self.asked),
            largest=np.zeros((len(self.asked.hypotheses), N_KINDS, len(signs))),
            is_used=np.zeros(len(self.draws.roster.members), dtype=bool),
            lost={},
        )
        counts = np.count_nonzero(is_present, axis=0)
        members = np.searchsorted(self.draws.roster.members[:, 0], occasions.subjects)
        width = max(design.x.shape[1], *(len(matrix) ** 2 for matrix in self.asked.hypotheses))
        step = max(_VALUES_AT_ONCE // (width * max(len(rows), len(signs))), 1)
        for alike in (np.flatnonzero(counts == len(rows)), np.flatnonzero((counts > 0) & (counts < len(rows)))):
            for places in (alike[start : start + step] for start in range(0, len(alike), step)):
                outcomes, lost = self._outcomes(design, slab.y[np.ix_(rows, places)]).informative()
                fitted.lost = merge(fitted.lost, lost)
                fitted.is_used[members[outcomes.prior.any(axis=1)]] = True
                fitted.each.counts[places] = np.count_nonzero(outcomes.prior, axis=0)
                fitted.each.reasons[places] = reasons = _reasons(outcomes, slab.y[np.ix_(rows, places)])
                if (usable := reasons == FITTED).any():
                    drawn = self._fit(fitted, places[usable], outcomes.at(usable), signs, shuffles)
                    yield from [drawn] if self.gives_draws else []
        yield fitted

    def _outcomes(self, design: SharedDesign, y: Array) -> Outcomes:
        is_absent = np.isnan(y)
        weights = design.occasions.weights[:, None]
        return Outcomes(design, self.family, np.where(is_absent, 0, y.astype(float)), weights).without(is_absent)

    def _fit(self, fitted: RangeFitted, places: Array, outcomes: Outcomes, signs: Array, shuffles: list[Any]) -> Drawn:
        """Fill in these places. Rows that are separated are left out, and with them the coefficients that fit them."""
        asked, each, design = self.asked, fitted.each, outcomes.design
        rows = np.array(list(asked.estimates.values())) @ design.to_user
        was_identified = outcomes.identifies(rows)
        roots = outcomes.solve(design.x)
        if roots.separated is not None and roots.separated.any():
            outcomes = outcomes.without(roots.separated).informative()[0]
            roots = outcomes.solve(design.x)
        each.is_infinite[places] = was_identified & ~outcomes.identifies(rows)
        each.reasons[places] = reasons = _reasons_after(outcomes, roots, each.is_infinite[places], rows)

        errors = LocationErrors(outcomes, roots, self.rule)
        figures = np.array([[roots.theta @ row, *errors.of_one(row)] for row in rows]).transpose(2, 1, 0)
        is_known = outcomes.identifies(rows) & (reasons == FITTED)[:, None]
        each.figures[places] = np.where(is_known[:, None], figures, np.nan)
        has_test = np.zeros((len(asked.hypotheses), len(places)), dtype=bool)
        for at, (name, hypothesis) in enumerate(asked.tested.items()):
            has_test[hypothesis] = np.isfinite(each.figures[places, 1, list(asked.estimates).index(name)])
            if name not in asked.contrasts:
                column = design.occasions.x[:, np.flatnonzero(self.columns.kept)] @ asked.estimates[name]
                each.is_doubtful[places, at] = has_test[hypothesis] & _is_doubtful(column, roots)
        for at, hypothesis in enumerate(asked.terms.values()):
            matrix = asked.hypotheses[hypothesis] @ design.to_user
            is_known = outcomes.identifies(matrix).all(axis=1) & (reasons == FITTED)
            each.tests[places, :, at] = np.where(is_known, errors.test(matrix), np.nan).T
            has_test[hypothesis] = ~np.isnan(each.tests[places, 1, at])

        drawn = Drawn(fitted.locations[places], {})
        for at, (matrix, counted) in enumerate(zip(asked.hypotheses, has_test, strict=True)):
            for kind, values in enumerate(statistics(outcomes, matrix @ design.to_user, signs, shuffles[at])):
                values[:, ~counted] = 0
                each.observed[places[counted], at, kind] = np.abs(values[0, counted])
                fitted.largest[at, kind] = np.max([fitted.largest[at, kind], values.max(1), -values.min(1)], axis=0)
                if self.gives_draws:
                    drawn.statistics[at, kind] = values.astype(np.float32)
        return drawn


def _reasons(outcomes: Outcomes, y: Array) -> Array:
    """Say why a location cannot be fitted, as far as its outcomes show it."""
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    no_events = (high == 0) & (not outcomes.family.is_linear)
    too_few = np.count_nonzero(outcomes.design.units.total(outcomes.prior), axis=0) < _FEWEST_UNITS
    return np.select([no_events, too_few, low == high], [NO_EVENTS, TOO_FEW, NO_VARIATION], FITTED)


def _reasons_after(outcomes: Outcomes, roots: Roots, is_infinite: Array, rows: Array) -> Array:
    """Say why a location is left empty, as its fit shows it."""
    rank = rows.shape[1] - np.rint(np.einsum("lpp->l", outcomes.null))
    too_few = np.count_nonzero(outcomes.prior, axis=0) <= rank + 1
    of_outcome = np.sum(np.square(outcomes.prior * outcomes.y), axis=0)
    is_exact = np.sum(np.square(roots.residuals), axis=0) <= EXACT_FIT * of_outcome
    is_void = is_infinite.any(axis=1) & (too_few | is_exact | ~outcomes.identifies(rows).any(axis=1))
    return np.select([is_void, too_few, ~roots.converged, is_exact], [NO_ROOT, TOO_FEW, NO_ROOT, NO_VARIATION], FITTED)


@np.errstate(all="ignore")
def _is_doubtful(x: Array, roots: Roots) -> Array:
    """Whether the column marks a small group whose outcomes are skewed, and more variable than the others'."""
    marked = x == x.max() if 2 * np.count_nonzero(x == x.max()) < len(x) else x == x.min()
    if len(np.unique(x)) != 2 or marked.mean() > _SMALL_GROUP:
        return np.zeros(roots.residuals.shape[1], dtype=bool)
    groups = np.array([marked, ~marked], dtype=float)
    e = roots.residuals / np.sqrt(roots.weights + TINY)
    counts = groups @ (roots.weights > 0)
    variances = groups @ (e * e) / counts
    skewness = np.sum(groups @ (e * e * e) / variances**1.5, axis=0) / counts.sum(axis=0)
    return (variances[0] > _MORE_VARIABLE * variances[1]) & (np.abs(skewness) > _SKEWED)
