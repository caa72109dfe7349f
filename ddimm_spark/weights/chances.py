"""What the two weight models have in common: each is a logistic regression on some rows of a cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.plan.plan import Plan


@dataclass(frozen=True, eq=False)
class WeightModel(ABC):
    """A weight model. Its variables lie in the cell's design beside the mean's, under names of their own."""

    name: ClassVar[str]  # of its formula and its option
    if_separated: ClassVar[str]  # the cause and the remedy, with {} for the terms

    recipe: PartsRecipe

    @classmethod
    def recipe_in(cls, plan: Plan) -> PartsRecipe:
        places = plan.parameters.places_of(cls.name)
        basis = plan.parameters.basis[np.ix_(places, places)]
        no_curves = np.zeros(len(places), dtype=bool)
        return PartsRecipe.of(plan.encoding.designs[cls.name], basis, np.arange(len(places)), no_curves, f"{cls.name} ")

    @property
    def n_columns(self) -> int:
        return len(self.recipe.design.columns)

    def design_in(self, cell: Cell) -> DesignMatrix:
        names = self.recipe.names
        return replace(
            cell.design,
            parts=self.recipe.parts,
            n_columns=self.n_columns,
            by_response={name: values for name, values in cell.design.by_response.items() if name in names},
            by_subject={name: values for name, values in cell.design.by_subject.items() if name in names},
            time=None,
            local_time=None,
            splines=None,
        )

    @abstractmethod
    def prepared(self, sifted: Sifted) -> Sifted:
        """Check the subjects' histories, and give the cell this model's variables."""

    @abstractmethod
    def regression(self, cell: Cell) -> Cell:
        """Give the data of the logistic regression, which has the same subjects."""

    @abstractmethod
    def log_weights(self, regression: Cell, gamma: Array) -> Array:
        """Give log w for each row of the regression, which is a subject or a response."""

    @abstractmethod
    def slopes(self, regression: Cell, gamma: Array) -> SplitMatrix:
        """Give ∂ log w / ∂γ for the same rows."""
