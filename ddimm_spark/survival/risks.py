"""Risks by a time, from the hazards hₖ = F(xₖθ) in all the intervals that start before it.

    R = 1 − Π (1 − hₖ)        ∂R/∂θ = (1 − R) Σ xₖ F'(xₖθ) / (1 − hₖ)

A subject has these whether or not it was followed so long. They are then averaged as any mean is.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.cells.pieces import edges
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.errors import InputError, listing
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.margins.averages import Averager
from ddimm_spark.margins.question import Question
from ddimm_spark.options import periods
from ddimm_spark.responses import text
from ddimm_spark.responses.frame import Frame, Labels, label, select
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.survival.intervals import Intervals
from ddimm_spark.survival.spells import INTERVALS_AT_ONCE
from ddimm_spark.survival.timed import TimedVariables

_ROUND_STEPS = (1, 2, 3, 5, 6, 12)  # in intervals, times a power of ten
_USUAL_TIMES, _TIMES_OF_A_CURVE = 10, 60


def completed(question: Question, intervals: Intervals, follow_up: Mapping[str, Any]) -> Question:
    """Give the question its times, as numbers, and what it has by default after Surv."""
    if follow_up["changing"]:
        raise InputError(
            f"Risks need covariates that keep their value, and {listing(follow_up['changing'])} changes within "
            "subjects. Use the hazard ratios, or fit the values at baseline."
        )
    time = intervals.spells.stop
    if time in question.by:
        raise InputError(f"Risks are by a time, and not within one. Give at={{{time!r}: [...]}} in place of by=.")
    given = question.at.get(time, question.levels if question.variable == time else None)
    if given:
        times = [_checked_time(value, intervals, follow_up) for value in given]
    else:
        times = _grid(intervals, follow_up, _TIMES_OF_A_CURVE if time in question.at else _USUAL_TIMES)
    if question.variable == time and question.reference is not None:
        question = replace(question, reference=_checked_time(question.reference, intervals, follow_up))
    question = replace(question, at=question.at | {time: times}, population=question.population is not False)
    if question.variable in question.at:
        return question.with_levels([])
    if not question.levels and question.variable in follow_up["two_valued"]:
        return question.with_levels(follow_up["two_valued"][question.variable])
    return question


def _as_number(value: Any, intervals: Intervals) -> float:
    """Read a time. A duration may be written as 365d, or as pandas writes it."""
    if not isinstance(value, str) or text.is_number(value):
        return float(value)
    if intervals.unit:
        with suppress(ValueError):
            return (periods.seconds_in(value) or pd.Timedelta(value).total_seconds()) / periods.SECONDS[intervals.unit]
    example = "a duration, as 365d" if intervals.unit else "a number"
    raise InputError(f"Cannot read {value!r} as a value of {intervals.spells.stop}. Write {example}.")


def _checked_time(value: Any, intervals: Intervals, follow_up: Mapping[str, Any]) -> Any:
    """Read a time, and refuse it unless it lies in the follow-up."""
    time = _as_number(value, intervals)
    first, last = follow_up["first"], follow_up["last"]
    if not first < time <= intervals.start_of(intervals.before(np.array(last))):
        raise InputError(
            f"There is no risk by {intervals.spells.stop} = {time:g}: the follow-up runs from {first:g} to {last:g}. "
            "Ask for a time after its start, and up to its end."
        )
    return label(time)


def _grid(intervals: Intervals, follow_up: Mapping[str, Any], most: int) -> list[Any]:
    """Choose the ends of intervals, at a round step."""
    first, end = intervals.before(np.array([follow_up["first"], follow_up["last"]]))
    steps = sorted(step * 10**power for power in range(5) for step in _ROUND_STEPS)
    step = next(step for step in steps if (end - first) // step <= most)
    return list(map(label, intervals.start_of(np.arange(first + step, end + 1, step))))


@dataclass(frozen=True)
class RiskAverager(Averager):
    """Averages risks. Its `scenarios` differ in more than the time, and each is computed once for all `ends`."""

    intervals: Intervals
    first: int  # the first interval in which anyone was at risk
    ends: Array  # the distinct numbers of intervals from there, in order
    asked: list[tuple[int, int]]  # for each of the question's scenarios, its place in `scenarios` and in `ends`

    @classmethod
    def of_risks(
        cls, intervals: Intervals, follow_up: Mapping[str, Any], mean: MeanModel, question: Question, sample: Frame
    ) -> RiskAverager:
        question.check(None)
        time = intervals.spells.stop
        first = int(intervals.before(np.array(follow_up["first"])))
        counts = intervals.before(np.array([scenario[time] for scenario in question.scenarios])) - first
        ends, at_end = np.unique(counts, return_inverse=True)
        others = [{name: value for name, value in one.items() if name != time} for one in question.scenarios]
        distinct = [one for at, one in enumerate(others) if one not in others[:at]]
        asked = [(distinct.index(one), int(at)) for one, at in zip(others, at_end, strict=True)]
        return cls(mean, cls.as_frames(distinct, mean, sample), question.by, None, intervals, first, ends, asked)

    def at_scenarios(self, frame: Frame, weights: Array) -> Iterator[tuple[Array, Array]]:
        n = len(weights)
        p = self.mean.plan.n_mean
        risks = np.empty((len(self.scenarios), len(self.ends), n))
        gradients = np.zeros((len(self.scenarios), len(self.ends), p))
        step = max(INTERVALS_AT_ONCE // max(self.ends[-1], len(self.ends) * p), 1)
        own = {name: frame[name] for name in self.mean.variables if name != self.intervals.spells.stop}
        for rows in np.split(np.arange(n), range(step, n, step)):
            for at, scenario in enumerate(self.scenarios):
                subjects = select(own, rows) | select(scenario, np.zeros(len(rows), dtype=int))
                risks[at][:, rows], gradient = self._of_subjects(subjects, weights[rows])
                gradients[at] += gradient
        return ((risks[at, end][None], gradients[at, end][None, None]) for at, end in self.asked)

    def _of_subjects(self, subjects: Frame, weights: Array) -> tuple[Array, Array]:
        """Give their risks by each end, and the gradients of the weighted sums of those."""
        offset = self.mean.plan.encoding.offset
        n = len(weights)
        design = self._design(subjects, n)
        eta = design.times(self.mean.beta[0])
        if offset is not None:
            eta += np.repeat(single_column(offset, subjects), self.ends[-1])
        hazard, slope = self.mean.family.link.inverse(eta)
        surviving = np.multiply.reduceat(1 - hazard, design.starts[:-1]).reshape(n, -1).cumprod(axis=1)
        totals = design.subject_totals(slope / (1 - hazard)).toarray().reshape(n, len(self.ends), -1).cumsum(axis=1)
        return 1 - surviving.T, np.einsum("it,itp->tp", weights[:, None] * surviving, totals)

    def _design(self, subjects: Frame, n: int) -> DesignMatrix:
        """Make a design with a row for each subject and interval, in which each stretch between ends is a subject."""
        recipe = self.mean.plan.plain_recipe
        time = self.intervals.spells.stop
        starts = self.intervals.start_of(self.first + np.arange(self.ends[-1]))
        times = Labels(starts, np.tile(np.arange(len(starts)), n))
        changing = TimedVariables.of(recipe, time).variables(subjects, np.full(n, len(starts)), times)
        at_first = recipe.variables(subjects | {time: np.full(n, starts[0])}, n)
        steady = {name: np.repeat(values, len(self.ends)) for name, values in at_first.items() if name not in changing}
        stretches = edges(np.tile(np.diff(self.ends, prepend=0), n))
        return DesignMatrix(recipe.parts, self.mean.plan.n_mean, stretches, changing, steady)
