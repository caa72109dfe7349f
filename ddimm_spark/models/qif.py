"""Quadratic inference functions (Qu, Lindsay and Li, 2000)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddimm_spark.errors import FitError
from ddimm_spark.models import options
from ddimm_spark.models.base import Equations, Evaluation, Model, Needs
from ddimm_spark.models.cell import Array, Cell
from ddimm_spark.models.correlations import CORRELATIONS, Correlation
from ddimm_spark.models.families import FAMILIES, Family
from ddimm_spark.models.gee import GEEEquations, independence_fit
from ddimm_spark.models.solver import independent, solve_subset

_FEW = 20  # subjects


@dataclass(frozen=True)
class QIF(Model):
    """GEE's mean model with no correlation parameter to estimate. Linear in block length."""

    name = "qif"

    family: str = options.family()
    link: str | None = options.link()
    correlation: str = options.correlation(*options.SERIAL)
    alpha: float | None = options.alpha()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "link", self._family().link.name)

    def _family(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha)

    def _needs(self) -> Needs:
        return Needs(order=self.correlation == "ar1")

    def _bind(self, cell: Cell) -> Equations:
        return QIFEquations(cell, self._family(), CORRELATIONS[self.correlation].of(cell, None))


class QIFEquations(Equations):
    """The inverse correlation is a mix of the identity and the matrix that marks its pairs.

    Each gives a set of moments g, with sensitivity G and variance C. A subject's score is G' inv(C) g.
    """

    mixes_scores = True

    def __init__(self, cell: Cell, family: Family, correlation: Correlation) -> None:
        self.cell, self.correlation = cell, correlation
        self.n_observations, self.n_mean = cell.n_observations, len(cell._columns)
        if cell.n_subjects <= 4 * self.n_mean:
            raise FitError(
                f"{cell.n_subjects} subjects are too few to weight the {2 * self.n_mean} moments of qif. "
                "Use fewer groups, or --model gee."
            )
        self.pearson = GEEEquations(cell, family, Correlation())

    @cached_property
    def pilot(self) -> Array:
        return independence_fit(self.cell, self.pearson.family)

    def start(self) -> Array:
        return self.pilot[: self.n_mean]

    def evaluate(self, params: Array) -> Evaluation:
        moments, slopes = [], np.zeros((2 * self.n_mean, self.n_mean))
        for chunk in self.cell._chunks:
            rows = self.pearson.residuals(chunk, np.append(params, self.pilot[self.n_mean :])).rows
            left = rows[:-1]
            basis = np.vstack([left, self.correlation.partners(chunk, left)])
            moments.append(np.add.reduceat(basis * rows[-1], chunk.starts[:-1], axis=1).T)
            slopes += basis @ left.T
        g = np.concatenate(moments)
        variance = g.T @ g
        # A few subjects cannot weight two moments. Their column keeps the first, with the model's own variance.
        rare = np.flatnonzero(np.count_nonzero(g[:, : self.n_mean], axis=0) < _FEW)
        variance[rare + self.n_mean] = variance[:, rare + self.n_mean] = 0
        variance[rare, rare] += self.pilot[-1] * slopes[rare, rare]
        weights = solve_subset(variance, slopes, independent(variance, 1e-9))
        return Evaluation(g @ weights, weights.T @ slopes)
