"""Adjusted mean curves: at each time, the mean outcome if everyone were at one level of a variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.curves import bands
from ddimm_spark.curves.bands import Band, Pointwise
from ddimm_spark.curves.fitted import Axis, keeps_everyone
from ddimm_spark.curves.shares import shares
from ddimm_spark.errors import InputError
from ddimm_spark.inference import scales
from ddimm_spark.margins.answer import Answer
from ddimm_spark.margins.population import Gradients
from ddimm_spark.margins.question import Question, Scenario, Tick
from ddimm_spark.runs.run import Run


@dataclass(frozen=True)
class _OverTime(Question):
    """A question that has each of its scenarios at each time."""

    time: str = ""
    ticks: tuple[float, ...] = ()

    @property
    def scenarios(self) -> list[Scenario]:
        return [scenario | {self.time: Tick(tick)} for scenario in super().scenarios for tick in self.ticks]


def mean_curves(
    run: Run, question: Question, ticks: Array, level: float, answer: Callable[[Question], Answer]
) -> list[pd.DataFrame]:
    """A table for each level. A question about the time itself asks for the one curve of everyone as they are."""
    axis = Axis(run)
    time = axis.clock.variable
    grid = bands.grid(axis.curves)
    if time in question.at:
        raise InputError(f"Give the values of {time} as times=, and not in at=.")
    if axis.clock.levels:
        grid = np.unique(np.rint(grid))
    question = question.with_levels([None]) if question.variable == time else question
    answered = answer(_OverTime(**vars(question), time=time, ticks=(*grid, *ticks)))

    estimate = answered.inference(run.plan, run.combination)
    names = _names(run, answered.question, time)
    scale = scales.of_means(run.options.model.outcome_family().name, estimate.theta)
    by_time = np.arange(len(estimate.theta)).reshape(-1, len(grid) + len(ticks), answered.averages.values.shape[-1])
    tables = []
    for name, places in zip(names, np.concatenate(by_time.mT), strict=True):
        on_grid, asked = estimate.part(places[: len(grid)]), estimate.part(places[len(grid) :])
        of_subjects = _shares(run, answered, places, grid) if keeps_everyone(run, estimate) else None
        band = Band(name, on_grid, np.eye(len(grid)), grid, axis.curves, of_subjects)
        values = Pointwise(asked.theta, np.sqrt(np.abs(asked.covariance.diagonal())), asked.df)
        table = band.table(values, ticks, level, scale)
        tables.append(pd.concat([pd.DataFrame({"name": name, "time": ticks}), table], axis=1))
    return tables


def _shares(run: Run, answered: Answer, places: Array, grid: Array) -> Callable[[slice], Array]:
    """Give the subjects' shares of a mean, which is about a mix of the curves by its derivatives in them."""
    parameters = run.plan.parameters
    gradients = Gradients.of(answered.averages, parameters.mask).shared[places[: len(grid)]]
    mixes = gradients[:, parameters.curves_among_shared].sum(axis=-1)
    return partial(shares, run, grid, mixes)


def _names(run: Run, question: Question, time: str) -> list[str]:
    outcome = run.plan.encoding.outcome
    stems = [
        "mean" if question.variable == time else f"{question.variable}: {level}" for level in question.levels or ()
    ]
    categories = [{outcome.variables[0]: level} for level in outcome.levels or ()] or [{}]
    return [Question.named(stem, category | at) for at, stem, category in product(question.settings, stems, categories)]
