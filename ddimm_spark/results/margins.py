"""Adjusted means and average effects, with errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.formulas.expression import expression
from ddimm_spark.gmm.inference import Inference
from ddimm_spark.responses.frame import label
from ddimm_spark.results.estimates import Estimates, Ratios
from ddimm_spark.runs.run import Run
from ddimm_spark.stages.predicting.averages import Averages, Scenario
from ddimm_spark.stages.predicting.mean import MeanModel

SCALES = ("difference", "ratio")
_MOST_SCENARIOS = 1000

Averaging = Callable[[Sequence[Scenario], Sequence[str], str | None], Averages]  # scenarios, by, slope_in


@dataclass(frozen=True)
class Question:
    """About one variable. Each setting of the others is averaged at each of its levels, or else for its slope."""

    run: Run
    variable: str
    levels: list[Any] | None  # the reference first; None for a slope
    settings: list[dict[str, Any]]
    by: list[str]

    @classmethod
    def of(cls, run: Run, variable: str, at: Mapping[str, Any] | None, by: Any, of_means: bool) -> Question:
        """For means, or for a category, the variable's own values in `at` are its levels."""
        if not isinstance(at or {}, Mapping):
            raise InputError("at= takes values by variable, as in at={'age': [40, 60]}.")
        known = MeanModel.of(run.plan, run.options.model, run.combination).variables
        chosen = {name: list(v) if pd.api.types.is_list_like(v) else [v] for name, v in (at or {}).items()}
        check_known([variable, *chosen], known, "The mean does not depend on {name}.")
        levels = _levels(run, variable)
        if variable in chosen and (of_means or levels or any(isinstance(value, str) for value in chosen[variable])):
            levels = [label(value) for value in chosen.pop(variable)]
        if levels is None and of_means:
            raise InputError(f"{variable} is a number. Name its values, as in at={{{variable!r}: [0, 1]}}.")
        count = np.prod([len(values) for values in (*chosen.values(), [0] if levels is None else levels)], dtype=float)
        if not 0 < count <= _MOST_SCENARIOS:
            raise InputError(f"at= makes {count:,.0f} combinations of values. Give from 1 to {_MOST_SCENARIOS:,}.")
        settings = [dict(zip(chosen, values, strict=True)) for values in product(*chosen.values())]
        return cls(run, variable, levels, settings, [by] if isinstance(by, str) else list(by or ()))

    @property
    def is_plain(self) -> bool:
        """Whether it is what --margins asks."""
        return self.settings == [{}] and not self.by and self.levels == _levels(self.run, self.variable)

    def averages(self, averaging: Averaging) -> Averages:
        if self.levels is not None:
            scenarios = [setting | {self.variable: level} for setting in self.settings for level in self.levels]
            return averaging(scenarios, self.by, None)
        plan = self.run.plan
        if (
            plan.curves
            and plan.clock
            and plan.clock.variable == self.variable
            and (plan.clock.dated or plan.clock.levels)
        ):
            raise InputError(f"{self.variable} is not a number. Compare chosen times with means(..., at=...).")
        return averaging(self.settings, self.by, self.variable)

    def means(self, found: Averages) -> Estimates:
        return self._estimates(
            [f"{self.variable}: {level}" for level in self.levels or ()], found, *self._by_level(found)
        )

    def effects(self, found: Averages, scale: str = "difference") -> Estimates:
        """Each level against the reference, or the slope."""
        values, gradients = self._by_level(found)
        if self.levels is None:
            return self._estimates([self.variable], found, values, gradients)
        if scale == "ratio":
            if (values <= 0).any():
                raise InputError(
                    f"Some mean for {self.variable} is not above zero, so it has no ratio. Use differences."
                )
            values, gradients = np.log(values), gradients / values[..., None, None]
        sign, (reference, *others) = "/" if scale == "ratio" else "-", self.levels
        names = [f"{self.variable}: {level} {sign} {reference}" for level in others]
        values, gradients = (part[:, :, 1:] - part[:, :, :1] for part in (values, gradients))
        return self._estimates(names, found, values, gradients, kind=Ratios if scale == "ratio" else Estimates)

    def check_scale(self, scale: str) -> None:
        check_known([scale], SCALES, "There is no scale {name}.")
        if self.levels is None and scale == "ratio":
            raise InputError(f"{self.variable} is a number, and has a slope. For ratios, fit it as C({self.variable}).")
        if self.levels is not None and len(self.levels) < 2:
            raise InputError(
                f"at= gives one value of {self.variable}, and an effect needs two. Give the reference first."
            )

    def _by_level(self, found: Averages) -> tuple[Array, Array]:
        """With an axis for the settings, and then one for the levels."""
        values, gradients = (
            part.reshape(len(part), len(self.settings), -1, *part.shape[2:]) for part in (found.values, found.gradients)
        )
        return values, gradients

    def _estimates(
        self, stems: list[str], found: Averages, values: Array, gradients: Array, kind: type[Estimates] = Estimates
    ) -> Estimates:
        outcome, names = self.run.plan.encoding.outcome, []
        categories = [{outcome.variables[0]: level} for level in outcome.levels or ()] or [{}]
        for labels, setting, stem, category in product(found.labels, self.settings, stems, categories):
            given = [*category.items(), *setting.items(), *zip(self.by, labels, strict=True)]
            where = ", ".join(f"{name} = {label(value)}" for name, value in given)
            names.append(f"{stem} | {where}" if where else stem)
        inference = _delta(self.run, gradients.reshape(len(names), *gradients.shape[-2:]))
        inference = replace(inference, theta=values.ravel()).only(np.isfinite(values.ravel()))
        return kind(names, inference, self.run.options.level)


def _levels(run: Run, variable: str) -> list[Any] | None:
    """Of a variable that is a category as it stands, with the reference first."""
    mean, blocks = run.plan.encoding.mean, run.plan.blocks
    for factor in mean.factors:
        if factor.levels is not None and factor.variables == [variable] and expression(factor.code).is_variable:
            reference = mean.references().get(factor.name, factor.levels[0])
            return [label(level) for level in sorted(factor.levels, key=lambda level: level != reference)]
    return blocks.values if variable == blocks.column and variable not in mean.variables else None


def _delta(run: Run, gradients: Array) -> Inference:
    """For gradients in each block's coefficients."""
    mask, estimate, per_block = run.plan.parameters.mask, run.combination.estimate, run.combination.per_block
    gradients = np.pad(np.nan_to_num(gradients), [(0, 0), (0, 0), (0, len(mask) - gradients.shape[-1])])
    of_shared, of_own = gradients[..., mask].sum(axis=1), gradients[..., ~mask].reshape(len(gradients), -1)
    if not of_own.any() or per_block is None:
        return estimate.contrast(of_shared, np.zeros(len(gradients)))
    if per_block.across is None:
        raise InputError(
            "This run does not hold the covariance of its per-block terms between blocks. If it is from release 1.0.0, "
            "renew it with ddimm combine RUN --out RUN; otherwise use fewer blocks."
        )
    mixed = of_own @ per_block.with_theta.reshape(of_own.shape[1], -1) @ of_shared.T
    covariance = of_shared @ estimate.covariance @ of_shared.T + mixed + mixed.T + of_own @ per_block.across @ of_own.T
    return Inference(np.zeros(len(gradients)), covariance, np.full(len(gradients), estimate.df.min()))


def stored(run: Run, of_means: bool) -> list[Estimates]:
    """What --margins computed. Only categories have means."""
    asked = [(Question.of(run, name, None, None, of_means=False), found) for name, found in run.margins.items()]
    if of_means:
        return [question.means(found) for question, found in asked if question.levels is not None]
    return [question.effects(found) for question, found in asked]
