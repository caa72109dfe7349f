"""What is asked about one variable, and the scenarios whose averages answer it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, check_known
from ddimm_spark.formulas.expression import expression
from ddimm_spark.options.fit import SCALES, Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import text
from ddimm_spark.responses.frame import label
from ddimm_spark.stages.predicting.mean import MeanModel

_MOST_SCENARIOS = 1000
_TRUTH = {"true": True, "false": False}

Scenario = dict[str, Any]  # the values to which variables are set


class Tick(NamedTuple):
    """A time as the clock counts it, and not as a user wrote it."""

    value: float


@dataclass(frozen=True)
class Question:
    """Each setting of the variables in `at` is averaged at each of the `levels`, or else for the variable's slope."""

    variable: str
    at: dict[str, list[Any]]
    by: list[str]
    population: bool | None  # None until the design and the data have decided it
    levels: list[Any] | None = None  # the reference first

    @classmethod
    def of(cls, mean: MeanModel, variable: str, at: Any, by: Any, population: bool | None) -> Question:
        if not isinstance(at or {}, Mapping):
            raise InputError("at= takes values by variable, as in at={'age': [40, 60]}.")
        if not isinstance(population, (bool, np.bool_, type(None))):
            raise InputError(f"population={population!r}: expected true or false.")
        listed = {name: v if pd.api.types.is_list_like(v) else [v] for name, v in (at or {}).items()}
        check_known([variable, *listed], mean.variables, "The mean does not depend on {name}.")
        chosen = {name: [_written(value) for value in values] for name, values in listed.items()}
        found = cls(variable, chosen, [by] if isinstance(by, str) else list(by or ()), population)
        levels = levels_in_formula(mean.plan, variable)
        is_named = any(isinstance(value, str) for value in chosen.get(variable, ()))
        return found.with_levels(levels or []) if levels or is_named else found

    @classmethod
    def of_options(cls, mean: MeanModel, variable: str, options: Options) -> Question:
        """--at gives text, which for all but a category stands for a number if it can."""
        at: dict[str, list[Any]] = dict(options.values_at)
        for name in (name for name in at if levels_in_formula(mean.plan, name) is None):
            at[name] = [float(word) if text.is_number(word) else _TRUTH.get(word.lower(), word) for word in at[name]]
        return cls.of(mean, variable, at, options.by, options.population)

    def with_levels(self, levels: list[Any]) -> Question:
        """The variable's own values in `at` take the place of these."""
        others = {name: values for name, values in self.at.items() if name != self.variable}
        return replace(self, at=others, levels=self.at.get(self.variable, levels))

    def for_means(self) -> Question:
        return self.with_levels([]) if self.variable in self.at else self

    def is_answered_by(self, other: Question) -> bool:
        """Levels that only the data show are not known yet."""
        return self in (other, replace(other, levels=None))

    @property
    def settings(self) -> list[Scenario]:
        return [dict(zip(self.at, values, strict=True)) for values in product(*self.at.values())]

    @property
    def scenarios(self) -> list[Scenario]:
        lists = [*self.at.values(), [None] if self.levels is None else self.levels]
        if not 0 < (count := np.prod(list(map(len, lists)), dtype=float)) <= _MOST_SCENARIOS:
            raise InputError(f"at= makes {count:,.0f} combinations of values. Give from 1 to {_MOST_SCENARIOS:,}.")
        if self.levels is None:
            return self.settings
        return [setting | {self.variable: level} for setting in self.settings for level in self.levels]

    @staticmethod
    def named(stem: str, *given: Scenario) -> str:
        where = ", ".join(f"{name} = {label(value)}" for values in given for name, value in values.items())
        return f"{stem} | {where}" if where else stem

    @property
    def overridden(self) -> set[str]:
        """The variables whose values in the data do not matter."""
        return set(self.scenarios[0]) - set(self.by)

    def check(self, scale: str | None) -> None:
        """Whether it has effects on this scale; or for None, means."""
        name = self.variable
        if scale is None:
            if self.levels is None:
                raise InputError(f"{name} is a number. Name its values, as in at={{{name!r}: [0, 1]}}.")
            return
        check_known([scale], SCALES, "There is no scale {name}.")
        if self.levels is None and scale == "ratio":
            raise InputError(f"{name} is a number, and has a slope. For ratios, fit it as C({name}).")
        if self.levels is not None and len(self.levels) < 2:
            raise InputError(
                f"There is one value of {name}, and an effect needs two. List them in at=, the reference first."
            )


def _written(value: Any) -> Any:
    """As a stored run can hold it."""
    value = label(value)
    return value if isinstance(value, (int, float, str)) else str(value)


def levels_in_formula(plan: Plan, variable: str) -> list[Any] | None:
    """Of a variable that is a category as it stands, with the reference first."""
    mean, blocks = plan.encoding.mean, plan.blocks
    for factor in mean.factors:
        if factor.levels is not None and factor.variables == [variable] and expression(factor.code).is_variable:
            reference = mean.references().get(factor.name, factor.levels[0])
            return [label(level) for level in sorted(factor.levels, key=lambda level: level != reference)]
    return blocks.values if variable == blocks.column and variable not in mean.variables else None
