"""The weights of a cell's responses: the product of what each weight model gives, up to any cap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.weights.chances import WeightModel


class Weights(NamedTuple):
    """Each response's weight. One that is capped has no slope in the weight models' coefficients."""

    values: Array
    is_capped: Array


@dataclass(frozen=True, eq=False)
class Weighting:
    """Some weight models, whose coefficients end to end are γ."""

    models: Sequence[WeightModel]
    cap: float

    @property
    def places(self) -> list[slice]:
        """The places of each model's coefficients in γ."""
        ends = np.cumsum([model.n_columns for model in self.models]).tolist()
        return [slice(end - model.n_columns, end) for model, end in zip(self.models, ends, strict=True)]

    @property
    def n_coefficients(self) -> int:
        return sum(model.n_columns for model in self.models)

    def regressions(self, cell: Cell) -> list[Cell]:
        return [model.regression(cell) for model in self.models]

    def weights(self, cell: Cell, regressions: Sequence[Cell], gamma: Array) -> Weights:
        logs = np.zeros(cell.n_observations)
        for model, regression, at in zip(self.models, regressions, self.places, strict=True):
            own = model.log_weights(regression, gamma[at])
            logs += own if len(own) == len(logs) else np.repeat(own, cell.sizes)
        weights = np.exp(logs)
        return Weights(np.minimum(weights, self.cap), weights > self.cap)

    def slopes(self, regressions: Sequence[Cell], gamma: Array) -> list[SplitMatrix]:
        """Give each model's ∂ log w / ∂γ, with a column for all of γ, and a row for each subject or each response."""
        return [
            model.slopes(regression, gamma[at]).shifted(at.start, len(gamma))
            for model, regression, at in zip(self.models, regressions, self.places, strict=True)
        ]
