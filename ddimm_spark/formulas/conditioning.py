"""A working basis for designs whose columns are nearly collinear."""

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import Array

_NEARLY_A_MIX = 1e-2  # a column whose residual is below this share of it is replaced by that
_ROUNDING = 1e-12
_LARGE = 100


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
        if norm > _ROUNDING * (np.abs(recipe) @ size):
            directions, recipes = np.vstack([directions, rest / norm]), np.vstack([recipes, recipe / norm])
            if norm < _NEARLY_A_MIX * size[at]:
                basis[:, at] = recipe
        elif at != order[0] and (sample[:, order[0]] == 1).all() and _is_large_constant(sample[:, at]):
            basis[order[0], at] = -sample[0, at]  # it may vary outside the sample, so centre it
    return basis


def conditioning_with_curves(sample: Array, order: Sequence[int], varies: Array) -> Array:
    """A constant column may shed a part of any column before it, but a curve's only a part of another curve's."""
    basis, curves = conditioning(sample, order), np.flatnonzero(varies)
    basis[:, curves] = 0
    basis[np.ix_(curves, curves)] = conditioning(sample[:, curves], range(len(curves)))
    return basis


def _is_large_constant(column: Array) -> bool:
    return len(column) > 0 and np.ptp(column) == 0 and abs(column[0]) > _LARGE


def rebase(columns: Sequence[Array], basis: Array) -> list[Array]:
    """The columns of X @ basis. Those that it leaves alone are not copied."""
    rebased = list(columns)
    for at in np.flatnonzero(np.count_nonzero(basis[: len(columns), : len(columns)], axis=0) > 1).tolist():
        rebased[at] = np.zeros(len(columns[at]))
        for source in np.flatnonzero(basis[:, at]).tolist():
            rebased[at] += basis[source, at] * columns[source]
    return rebased
