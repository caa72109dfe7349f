"""From variables to the numbers that a model sees: outcome, design, offset and weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ddimm_spark.equations.cell import Array
from ddimm_spark.equations.families import Family
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Design, Factor, check_finite
from ddimm_spark.responses.frame import Frame, Labels, label


@dataclass(frozen=True)
class Encoding:
    outcome: Factor
    designs: dict[str, Design]  # "mean", then a model's further formulas
    offset: Factor | None
    weights: Factor | None
    modelled_level: str | None  # which word of a two-word outcome counts as 1

    @property
    def mean(self) -> Design:
        return self.designs["mean"]

    def y(self, frame: Frame, family: Family) -> Array:
        y = single_column(self.outcome, frame)
        if len(y) and not family.allows(np.array([y.min(), y.max()])).all():
            value, name = label(y[np.argmin(family.allows(y))]), self.outcome.name
            recode = f", model one value with I({name} == {value})" if family.name == "binomial" else ""
            raise InputError(
                f"{name} holds {value}, but a {family.name} outcome must be {family.support}. "
                f"Choose another --family{recode}, or declare the value with --missing."
            )
        return y

    def prior_weights(self, frame: Frame) -> Array | None:
        if self.weights is None:
            return None
        weights = single_column(self.weights, frame)
        if weights.min(initial=0) < 0:
            raise InputError(
                f"{self.weights.name} holds the weight {label(weights.min())}. Weights cannot be negative."
            )
        return weights

    def further(self, part: str, variables: Mapping[str, Array], n: int) -> Array:
        """The columns of one of the model's further formulas, as rows."""
        design = self.designs[part]
        frame: Frame = {
            name: Labels(*np.unique(values, return_inverse=True)) if values.dtype.kind == "U" else values
            for name, values in variables.items()
            if name in design.variables
        }
        return np.array(design.encode(frame, n), dtype=float) if n else np.zeros((len(design.columns), 0))


def single_column(factor: Factor, frame: Frame) -> Array:
    column = next(iter(factor.fields(frame).values()))
    check_finite(column, factor, frame)
    return column


def conditioning(sample: Array, order: Sequence[int]) -> Array:
    """A basis in which no column of the design is nearly a mix of those before it in `order`.

    Years, timestamps and raw powers are. Their moments would look redundant beside the intercept's
    and be dropped, so each is replaced by its residual in a sample. Other columns are left alone.
    """
    basis, size = np.eye(sample.shape[1]), np.linalg.norm(sample, axis=0)
    directions, recipes = np.zeros((0, len(sample))), np.zeros((0, len(basis)))
    for at in order:
        rest, recipe = sample[:, at], np.eye(len(basis))[at]
        for _ in range(2):  # twice is enough to orthogonalise
            shares = directions @ rest
            rest, recipe = rest - shares @ directions, recipe - shares @ recipes
        norm = np.linalg.norm(rest)
        if norm > 1e-12 * (np.abs(recipe) @ size):
            directions, recipes = np.vstack([directions, rest / norm]), np.vstack([recipes, recipe / norm])
            if norm < 1e-2 * size[at]:
                basis[:, at] = recipe
        elif at != order[0] and (sample[:, order[0]] == 1).all() and _is_large_constant(sample[:, at]):
            basis[order[0], at] = -sample[0, at]  # it may vary outside the sample, so centre it
    return basis


def _is_large_constant(column: Array) -> bool:
    return len(column) > 0 and np.ptp(column) == 0 and abs(column[0]) > 100


def rebase(columns: Sequence[Array], basis: Array) -> list[Array]:
    rebased = list(columns)
    for at in np.flatnonzero(np.count_nonzero(basis[: len(columns), : len(columns)], axis=0) > 1).tolist():
        rebased[at] = np.zeros(len(columns[at]))
        for source in np.flatnonzero(basis[:, at]).tolist():
            rebased[at] += basis[source, at] * columns[source]
    return rebased
