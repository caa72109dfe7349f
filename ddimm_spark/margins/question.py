"""What is asked about one variable, and the scenarios whose averages answer it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.declare import several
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
    """What is asked of a variable: its means at the `levels`, or else its slope, at each setting in `at`.

    An empty list, there or in `at`, stands for all the values that the data have.
    """

    variable: str
    at: dict[str, list[Any]]
    by: list[str]
    population: bool | None  # None until the design and the data have decided it
    levels: list[Any] | None = None  # the reference first
    reference: Any = None  # if the user names one

    @classmethod
    def of(
        cls, mean: MeanModel, variable: str, at: Any, by: Any, population: bool | None, reference: Any = None
    ) -> Question:
        if isinstance(at, str) or (isinstance(at, (list, tuple)) and all(isinstance(name, str) for name in at)):
            at = dict.fromkeys(several(at))
        if not isinstance(at or {}, Mapping):
            raise InputError("at= takes a variable, or values by variable, as in at={'age': [40, 60]}.")
        if not isinstance(population, (bool, np.bool_, type(None))):
            raise InputError(f"population={population!r}: expected true or false.")
        if not pd.api.types.is_list_like(by):
            by = [] if by is None else [by]
        if not all(isinstance(name, str) for name in by):
            raise InputError("by= takes a column's name, or a list of them.")
        check_known(
            [variable, *(at or {})], [*mean.variables, *mean.times_at_risk], "The mean does not depend on {name}."
        )
        chosen = {name: _listed(name, values) for name, values in (at or {}).items()}
        reference = None if reference is None else _written(reference)
        question = cls(variable, chosen, list(by), population, None, reference)
        levels = levels_in_formula(mean.plan, variable)
        is_named = any(isinstance(value, str) for value in chosen.get(variable, ()))
        return question.with_levels(levels or []) if levels or is_named or reference is not None else question

    @classmethod
    def of_options(cls, mean: MeanModel, variable: str, options: Options) -> Question:
        """Make the question of --margins. --at gives text, which for all but a category is a number if it can be."""

        def meant(name: str, word: str) -> Any:
            if levels_in_formula(mean.plan, name) is not None:
                return word
            return float(word) if text.is_number(word) else _TRUTH.get(word.lower(), word)

        at = {name: [meant(name, word) for word in words] or None for name, words in options.values_at.items()}
        reference = None if options.reference is None else meant(variable, options.reference)
        return cls.of(mean, variable, at, options.by, options.population, reference)

    def with_all_values(self, values_of: Callable[[str], list[Any]]) -> Question:
        """Fill the empty lists, and put first a reference that was named."""
        levels = None if self.levels is None else self.levels or values_of(self.variable)
        if levels is not None and self.reference is not None:
            reference = _among(levels, self.reference)
            levels = [reference, *(level for level in levels if level != reference)]
        return replace(self, at={name: values or values_of(name) for name, values in self.at.items()}, levels=levels)

    def with_levels(self, levels: list[Any]) -> Question:
        """Give the variable these levels, unless it has values of its own in `at`."""
        others = {name: values for name, values in self.at.items() if name != self.variable}
        return replace(self, at=others, levels=self.at.get(self.variable) or levels)

    def for_means(self) -> Question:
        return self.with_levels(self.levels or []) if self.variable in self.at else self

    def is_answered_by(self, other: Question, named_its_levels: bool) -> bool:
        """Whether the other question's answer serves. Levels that only the data show are not known here yet."""
        if self.levels is None and other.levels is not None:
            return not named_its_levels and self == replace(other, levels=None)
        return self.with_all_values(lambda _name: []) == other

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
        """Refuse a question that has no effects on this scale, or for None no means."""
        name = self.variable
        if scale is None:
            if self.levels is None:
                raise InputError(f"{name} is a number. Name its values, as in at={{{name!r}: [0, 1]}}.")
            return
        check_known([scale], SCALES, "There is no scale {name}.")
        if self.levels is None and scale == "ratio":
            raise InputError(f"{name} is a number, and has a slope. For ratios, name a reference= among its values.")
        if self.levels is not None and len(self.levels) < 2:
            raise InputError(
                f"There is one value of {name}, and an effect needs two. List them in at=, the reference first."
            )


def _among(levels: list[Any], value: Any) -> Any:
    """Give the level that is written as the value is, or else that is the same number. Failing both, give the value."""
    number = float(value) if isinstance(value, str) and text.is_number(value) else value
    alike = [level for level in levels if str(level) == str(value)] or [level for level in levels if level == number]
    return alike[0] if alike else value


def _listed(name: str, values: Any) -> list[Any]:
    if values is None:
        return []
    if not (listed := list(values) if pd.api.types.is_list_like(values) else [values]):
        raise InputError(f"at= gives no value for {name}. List some, or write at={name!r} for all.")
    return list(map(_written, listed))


def _written(value: Any) -> Any:
    """Put a value into a form that a stored run can hold."""
    value = label(value)
    return value if isinstance(value, (int, float, str)) else str(value)


def levels_in_formula(plan: Plan, variable: str) -> list[Any] | None:
    """Give the levels of a variable that is a category as it stands, with the reference first."""
    mean, blocks = plan.encoding.mean, plan.blocks
    for factor in mean.factors:
        if factor.levels is not None and factor.variables == [variable] and expression(factor.code).is_variable:
            reference = mean.references().get(factor.name, factor.levels[0])
            return [label(level) for level in sorted(factor.levels, key=lambda level: level != reference)]
    return blocks.values if variable == blocks.column and variable not in mean.variables else None
