"""The derivative of the design and the offset in one variable."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.derivatives import DIFFERENCE, STEP, power_of_two, slopes, within
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import Frame


class _Term(NamedTuple):
    """Some columns of a design, times a multiple for each row."""

    design: DesignMatrix
    columns: Array  # marks
    multiples: Array | float = 1.0


class DesignSlope:
    """The design's derivative, by the product rule: a term for each factor that has the variable, and for time."""

    def __init__(self, plan: Plan, frame: Frame, design: DesignMatrix, name: str) -> None:
        self.n_rows, self.n_columns, offset = design.n_rows, design.n_columns, plan.encoding.offset
        self.terms = [*_through_factors(plan, frame, design, name), *_through_curves(plan, design, name)]
        self.offset = slopes(offset, frame, name)[0] if offset and name in offset.variables else 0.0

    def of_predictor(self, beta: Array) -> Array:
        parts = (multiples * design.times(beta * columns) for design, columns, multiples in self.terms)
        return sum(parts, np.zeros(self.n_rows)) + self.offset

    def total(self, values: Array) -> Array:
        parts = (columns * design.total(multiples * values) for design, columns, multiples in self.terms)
        return sum(parts, np.zeros(self.n_columns))


def _through_factors(plan: Plan, frame: Frame, design: DesignMatrix, name: str) -> Iterator[_Term]:
    mean = plan.encoding.mean
    values = mean.factor_values(frame)
    to_columns = plan.parameters.to_columns[: plan.n_mean, : len(mean.columns)]
    for at, factor in enumerate(mean.factors):
        if name in factor.variables and (of_factor := slopes(factor, frame, name)):
            variables = plan.plain_recipe.of_factors([*values[:at], of_factor, *values[at + 1 :]], design.n_rows)
            has_it = [any(part.factor == at for part in column.parts) for column in mean.columns]
            yield _Term(replace(design, by_response=variables), to_columns @ has_it)


def _through_curves(plan: Plan, design: DesignMatrix, name: str) -> Iterator[_Term]:
    if plan.curves is None or plan.clock is None or name != plan.clock.variable:
        return
    if plan.clock.dated or plan.clock.levels:
        raise InputError(f"{name} is not a number. Compare chosen times with means(..., at=...).")
    assert design.time is not None
    time = design.time.astype(float)
    edges = plan.curves.splines.edges
    step = within(time, power_of_two(STEP * np.diff(edges).min()), edges[0], edges[-1])
    for count, weight in enumerate(DIFFERENCE):
        yield _Term(replace(design, time=time + count * step), plan.parameters.is_spline[: plan.n_mean], weight / step)
