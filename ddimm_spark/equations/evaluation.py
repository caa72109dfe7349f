"""The one record of some subjects' equations at one value of the parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.equations.split_matrix import SplitMatrix


@dataclass(frozen=True)
class Evaluation:
    """Some subjects' equations, one for each parameter, at one point. Evaluations add up, and lose their rows."""

    total: Array  # of the subjects' scores
    squares: Array  # the sum of their squares
    sensitivity: Array  # minus the derivative of the total
    scores: SplitMatrix | None = None  # a row a subject
    shares: Array | None = None  # each subject's trace(C Aᵢ), where they were asked for and came on the way
    objective: float | None = None  # what the equations maximise, if anything
    stepping: Array | None = None  # a safer matrix than the sensitivity for steps far from the root
    squared_residuals: float | None = None  # Σe², where independent responses' scores have the variance A Σe² / n
    edge: str | None = None  # words for a mean that has reached the limit of what the family allows

    @classmethod
    def of(cls, scores: Array | SplitMatrix, sensitivity: Array, **more: Any) -> Evaluation:
        """Make an evaluation from the subjects' scores."""
        rows = scores if isinstance(scores, SplitMatrix) else SplitMatrix.of(scores)
        return cls(rows.total(), rows.squares(), sensitivity, rows, **more)

    @classmethod
    def of_chunks(cls, chunks: Sequence[Evaluation]) -> Evaluation:
        """Add up the evaluations of consecutive subjects, and keep their rows."""
        return replace(reduce(add, chunks), scores=SplitMatrix.stacked([chunk.rows for chunk in chunks]))

    @classmethod
    def undefined(cls, n_parameters: int) -> Evaluation:
        """Stand in for equations that cannot be computed, so that any sum with them is undefined too."""
        unknown = np.full(n_parameters, np.nan)
        return cls(unknown, unknown, np.full((n_parameters, n_parameters), np.nan))

    @np.errstate(all="ignore")
    def __add__(self, other: Evaluation) -> Evaluation:
        return Evaluation(
            total=self.total + other.total,
            squares=self.squares + other.squares,
            sensitivity=self.sensitivity + other.sensitivity,
            objective=merge(self.objective, other.objective),
            stepping=merge(self.stepping, other.stepping),
            squared_residuals=merge(self.squared_residuals, other.squared_residuals),
            edge=self.edge or other.edge,
        )

    @property
    def rows(self) -> SplitMatrix:
        """The subjects' scores, of an evaluation that still has them."""
        assert self.scores is not None
        return self.scores

    @property
    def safe_sensitivity(self) -> Array:
        return self.sensitivity if self.stepping is None else self.stepping

    @property
    @np.errstate(all="ignore")
    def is_defined(self) -> bool:
        """Whether every figure is finite. An impossible mean makes them not a number."""
        return math.isfinite(self.squares.sum() + self.sensitivity.sum() + (self.objective or 0))
