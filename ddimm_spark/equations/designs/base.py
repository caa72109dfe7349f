"""What equations ask of a design matrix, and the plain way to answer."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ddimm_spark.arrays import Array


class Design(ABC):
    """Products with one chunk's design matrix X. Values and weights have an entry for each response."""

    @abstractmethod
    def times(self, beta: Array) -> Array:
        """X beta."""

    @abstractmethod
    def by_subject(self, values: Array) -> Array:
        """Each subject's X' values, with a row a subject."""

    @abstractmethod
    def total(self, values: Array) -> Array:
        """X' values."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X."""

    def lagged(self, weights: Array) -> Array:
        """Σ w xₜ xₜ₋₁', with a weight for each response but the first. It is zero where a subject begins.

        Only AR(1) asks for this, and only of designs that are not written out.
        """
        raise NotImplementedError


class WrittenOut(Design):
    def __init__(self, rows: Array, starts: Array) -> None:
        self.rows, self.starts = rows, starts

    def times(self, beta: Array) -> Array:
        return beta @ self.rows

    def by_subject(self, values: Array) -> Array:
        return np.add.reduceat(self.rows * values, self.starts[:-1], axis=1).T

    def total(self, values: Array) -> Array:
        return self.rows @ values

    def gram(self, weights: Array) -> Array:
        return self.rows * weights @ self.rows.T
