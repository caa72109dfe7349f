"""The variables of a design that change from one interval of a spell to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.design import Design, Factor
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.responses.frame import Frame, Labels, repeat


@dataclass(frozen=True, eq=False)
class TimedVariables:
    """The variables that change with time. Each factor is computed on the distinct times, spells or intervals."""

    recipe: PartsRecipe  # of these variables alone
    factors: set[int]  # that it needs
    time: str

    @classmethod
    def of(cls, whole: PartsRecipe, time: str) -> TimedVariables:
        timed = {at for at, factor in enumerate(whole.design.factors) if time in factor.variables}
        in_values = {
            name: {at for addend in addends for at in (*addend.categories, *(factor for factor, _ in addend.numbers))}
            for name, addends in whole.values.items()
        }
        values = {name: addends for name, addends in whole.values.items() if in_values[name] & timed}
        needed = {addend.categories for addends in values.values() for addend in addends}
        codes = {name: factors for name, factors in whole.codes.items() if factors in needed or timed & set(factors)}
        factors = {at for name in values for at in in_values[name]} | {at for some in codes.values() for at in some}
        return cls(replace(whole, values=values, codes=codes), factors, time)

    @property
    def inputs(self) -> set[str]:
        """The columns that it needs of the spells."""
        return {name for at in self.factors for name in self.recipe.design.factors[at].variables} - {self.time}

    def variables(self, spells: Frame, counts: Array, times: Labels) -> dict[str, Array]:
        """Make the variables of spells that have so many intervals each, whose starts are the `times`."""
        values = [
            self._on_intervals(factor, spells, counts, times) if at in self.factors else None
            for at, factor in enumerate(self.recipe.design.factors)
        ]
        return self.recipe.of_factors(values, len(times))

    def _on_intervals(self, factor: Factor, spells: Frame, counts: Array, times: Labels) -> Any:
        """Give a category's codes, or a list of a number's fields."""
        alone = Design([factor], [])
        others = {name: spells[name] for name in factor.variables if name != self.time}
        if others and self.time in factor.variables:
            frame = {name: repeat(values, counts) for name, values in others.items()}
            return alone.factor_values(frame | {self.time: times.decoded()})[0]

        def spread(column: Array) -> Array:
            return np.repeat(column, counts) if others else np.ascontiguousarray(column).take(times.codes)

        (values,) = alone.factor_values(others or {self.time: times.values})
        return spread(values) if factor.levels is not None else list(map(spread, values))
