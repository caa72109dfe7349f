"""Quadratic inference functions (Qu, Lindsay and Li, 2000)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations import model
from ddimm_spark.equations.base import UNREPORTED, Equations, RowwiseEquations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import FAMILIES, Family
from ddimm_spark.equations.matrices import independent, solve_subset
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.pearson import PearsonEquations
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.errors import NoRootError
from ddimm_spark.methods.gee import GEE, independence_gee

_FEW = 20  # subjects who carry a column, below which they cannot weight its two moments
_SUBJECTS_A_MOMENT = 2
_REDUNDANT = 1e-9  # the share of a moment's variance that must be its own


class _WeightSums(NamedTuple):
    """The sums over subjects on which the weights depend."""

    slopes: Array  # G
    variance: Array  # C
    nonzero: Array  # how many subjects have each column
    squares: float  # of the Pearson residuals
    responses: int

    def weights(self) -> Array:
        """inv(C) G. A column that few subjects carry keeps its first moment only, with the model's own variance."""
        variance = self.variance.copy()
        rare = np.flatnonzero(self.nonzero < _FEW)
        second = rare + len(self.nonzero)
        variance[second] = variance[:, second] = 0
        variance[rare, rare] += self.squares / self.responses * self.slopes[rare, rare]
        return solve_subset(variance, self.slopes, independent(variance, _REDUNDANT))


@dataclass(frozen=True)
class QIF(Model):
    """GEE's mean model with no correlation parameter to estimate. Linear in block length."""

    name = "qif"

    family: str = model.family_option(*(name for name in FAMILIES if name != "ordinal"))
    link: str | None = model.link_option()
    correlation: str = model.correlation_option(*model.SERIAL)
    alpha: float | None = model.alpha_option()

    def outcome_family(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha)

    def needs(self) -> Needs:
        is_linear = self.outcome_family().is_linear
        return Needs(order=self.correlation == "ar1", rooted_blocks=not is_linear, tuning="always")

    def starter(self) -> Model:
        return independence_gee(self)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        n_subjects = scope.extent.subjects
        if n_subjects <= _SUBJECTS_A_MOMENT * 2 * cell.n_columns:
            raise NoRootError(
                f"{n_subjects} subjects are too few to weight the {2 * cell.n_columns} equations of qif. "
                "Use --model gee."
            )
        correlation = CORRELATIONS[self.correlation].of(scope.extent, None)
        return _QIFEquations(cell, self.outcome_family(), correlation, scope.tuning)

    def tuning(self, extent: Extent, statistics: _WeightSums) -> Array:
        return statistics.weights()

    def drift(self, n_coefficients: int, n_subjects: float) -> float:
        """Each equation has 2p weights, each of which is off by 1 / √n."""
        return float(np.sqrt(2 * n_coefficients / n_subjects))

    def fallback(self) -> tuple[Model, str]:
        gee = GEE(self.family, self.link, self.correlation, alpha=self.alpha)
        return gee, "No root was found with the weights of qif, so gee was used."


class _QIFEquations(RowwiseEquations):
    """The inverse correlation is a mix of the identity and the matrix that marks its pairs.

    Each gives a set of moments g, with sensitivity G and variance C. A subject's score is G' inv(C) g.
    """

    mixes_scores = True

    def __init__(self, cell: Cell, family: Family, correlation: Correlation, weights: Array) -> None:
        """`weights` are inv(C) G, of all the subjects at the same parameters. Alpha and the scale are GEE's."""
        self.cell = cell
        self.correlation = correlation
        self.weights = weights
        self.n_observations = cell.n_observations
        self.n_mean = cell.n_columns
        self.pearson = PearsonEquations(cell, family, Correlation())
        self.can_separate = not family.is_linear
        self.extra = [UNREPORTED for _ in self.pearson.extra]

    @property
    def n_kinds_of_event(self) -> int:
        return self.pearson.n_kinds_of_event

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.pearson.bounds()

    def guess(self, beta: Array) -> Array:
        return self.pearson.guess(beta)

    def edge(self, params: Array) -> str | None:
        return self.pearson.edge(params)

    def _factors(self, chunk: Cell, params: Array) -> tuple[Array, Array, Array]:
        """The rows that multiply the residuals to give g; the residuals' slopes; the residuals."""
        residuals = self.pearson.residuals(chunk, params)
        rows = chunk.design.written_out() * residuals.factor
        return np.vstack([rows, self.correlation.partners(chunk, rows)]), rows, residuals.e

    def _moments(self, params: Array) -> tuple[Array, _WeightSums]:
        moments = []
        slopes = np.zeros((2 * self.n_mean, self.n_mean))
        squares = 0.0
        for chunk in self.cell.chunks:
            basis, left, e = self._factors(chunk, params)
            moments.append(chunk.subject_totals(basis * e))
            slopes += basis @ left.T
            squares += e @ e
        g = np.concatenate(moments)
        return g, _WeightSums(
            slopes, g.T @ g, np.count_nonzero(g[:, : self.n_mean], axis=0), squares, self.n_observations
        )

    def terms(self, params: Array, chunk: Cell, weightings: Sequence[Array]) -> Iterator[Deletions]:
        basis, slopes, _ = self._factors(chunk, params)
        left = basis.T @ self.weights
        return (Deletions.of(chunk.subject, weights[:, None] * left, slopes.T) for weights in weightings)

    def event_ratios(self, params: Array, chunk: Cell) -> list[Array]:
        return self.pearson.event_ratios(params, chunk)

    def statistics(self, params: Array) -> _WeightSums:
        return self._moments(params)[1]

    def evaluate(self, params: Array) -> Evaluation:
        g, sums = self._moments(params)
        pearson = self.pearson.evaluate(params)
        scores = pearson.rows.toarray()
        scores[:, : self.n_mean] = g @ self.weights
        sensitivity, stepping = pearson.sensitivity, pearson.safe_sensitivity
        for matrix in (sensitivity, stepping):
            matrix[: self.n_mean, : self.n_mean] = self.weights.T @ sums.slopes
        return Evaluation.of(scores, sensitivity, stepping=stepping)
