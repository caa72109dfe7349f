"""From variables to the numbers that a model sees: outcome, design, offset and weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.families import Family
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Design, Factor, check_finite
from ddimm_spark.responses.frame import Frame, as_values, label, n_rows


@dataclass(frozen=True)
class Encoding:
    """The way from variables to a model's outcome, design, offset and weights."""

    outcome: Factor
    designs: dict[str, Design]  # "mean", then a model's further formulas
    offset: Factor | None
    weights: Factor | None
    modelled_level: str | None  # which word of a two-word outcome counts as 1
    sampling: Factor | None = None  # a survey's weights
    replicates: Sequence[Factor] = ()  # and its replicate weights, some of which may be negative

    @property
    def mean(self) -> Design:
        return self.designs["mean"]

    @property
    def all_weights(self) -> list[Factor]:
        return [factor for factor in (self.weights, self.sampling) if factor]

    @property
    def numeric(self) -> list[Factor]:
        return list(filter(None, [self.offset, *self.all_weights, *self.replicates]))

    def y(self, frame: Frame, family: Family) -> Array:
        """Give the outcome as numbers: for ordered categories, each one's place from zero."""
        if self.outcome.levels is not None:
            return self.outcome.codes(frame)
        y = single_column(self.outcome, frame)
        if len(y) and not family.allows(np.array([y.min(), y.max()])).all():
            value = label(y[np.argmin(family.allows(y))])
            name = self.outcome.name
            recode = f", model one value with I({name} == {value})" if family.name == "binomial" else ""
            raise InputError(
                f"{name} holds {value}, but a {family.name} outcome must be {family.support}. "
                f"Choose another --family{recode}, or declare the value with --missing."
            )
        return y

    def prior_weights(self, frame: Frame) -> Array | None:
        return None if self.weights is None else _weights(self.weights, frame)

    def total_weights(self, frame: Frame) -> Array | None:
        """Prior weights times sampling weights."""
        parts = [_weights(factor, frame) for factor in self.all_weights]
        return np.prod(parts, axis=0, dtype=float) if parts else None

    def has_weight(self, frame: Frame) -> Array:
        """Mark the rows that count under some weights: the whole sample's, or a replicate's that the frame has."""
        marks = np.ones(n_rows(frame), dtype=bool) if self.sampling is None else _weights(self.sampling, frame) > 0
        for factor in self.replicates:
            if not marks.all() and factor.name in frame:
                marks |= single_column(factor, frame) != 0
        return marks if self.weights is None else marks & (_weights(self.weights, frame) > 0)

    def further(self, part: str, variables: Mapping[str, Array], n: int) -> Array:
        """The columns of one of the model's further formulas, as rows."""
        design = self.designs[part]
        frame = {name: as_values(values) for name, values in variables.items() if name in design.variables}
        return np.array(design.encode(frame, n), dtype=float) if n else np.zeros((len(design.columns), 0))


def _weights(factor: Factor, frame: Frame) -> Array:
    weights = single_column(factor, frame)
    if weights.min(initial=0) < 0:
        raise InputError(f"{factor.name} holds the weight {label(weights.min())}. Weights cannot be negative.")
    return weights


def single_column(factor: Factor, frame: Frame) -> Array:
    column = next(iter(factor.fields(frame).values()))
    check_finite(column, factor, frame)
    return column
