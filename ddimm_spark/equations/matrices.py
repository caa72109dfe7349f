"""The linear algebra of a Newton step, for one cell's sensitivity or for that of many blocks together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ddimm_spark.arrays import Array

ABSORBED = 1e-9  # a diagonal entry that profiling shrinks by this factor is only rounding
WHOLE_SHARE = 1e-8  # a subject whose share is this near one carries some coefficient alone
_DEPENDENT = 1e-10  # a parameter that keeps less of its diagonal entry depends on the others
_GOOD_PIVOT = 0.01  # an earlier pivot is preferred while it is at least this share of the best


def independent(matrix: Array, tolerance: float = _DEPENDENT, among: Array | None = None) -> Array:
    """Mark a largest set of parameters, `among` those marked, that the matrix identifies. Earlier ones go first."""
    candidates = _candidates(matrix, among)
    if is_regular(_principal(matrix, candidates), tolerance**0.5):
        return candidates
    return _pivots(matrix, candidates, tolerance)


def _pivots(matrix: Array, candidates: Array, tolerance: float) -> Array:
    """Mark the pivots of an elimination on the diagonal, which is blind to the units of equations and parameters."""
    waiting = candidates.copy()
    diagonal = np.abs(matrix.diagonal())
    chosen = np.zeros(len(matrix), dtype=bool)
    remaining = matrix.diagonal().copy()
    columns, rows = np.zeros((2, np.count_nonzero(waiting), len(matrix)))  # whose products have been taken off
    for count in range(len(rows)):
        left = np.nan_to_num(np.where(waiting, np.abs(remaining) / np.where(waiting, diagonal, 1), 0))
        if left.max() <= tolerance:
            break
        pivot = int(np.argmax(left > max(_GOOD_PIVOT * min(left.max(), 1), tolerance)))
        chosen[pivot], waiting[pivot] = True, False
        row = matrix[pivot] - columns[:count, pivot] @ rows[:count]
        if row[waiting].any():
            columns[count] = (matrix[:, pivot] - rows[:count, pivot] @ columns[:count]) / remaining[pivot]
            rows[count] = row
            remaining -= columns[count] * row
    return chosen


def _candidates(matrix: Array, among: Array | None) -> Array:
    """Mark the parameters whose diagonal entry is finite and not zero, `among` some or by default all."""
    diagonal = matrix.diagonal()
    marks = (diagonal != 0) & np.isfinite(diagonal)
    return marks if among is None else marks & among


def is_regular(matrix: Array, least_share: float) -> bool:
    """Whether each diagonal entry would keep this share of itself if all the other parameters were eliminated."""
    return _inverse_if_regular(matrix, least_share) is not None


@np.errstate(all="ignore")
def _inverse_if_regular(matrix: Array, least_share: float) -> Array | None:
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scales = scale * scale[:, None]
    try:
        inverse = np.linalg.inv(matrix / scales)
    except np.linalg.LinAlgError:
        return None
    return inverse / scales if np.abs(inverse).max(initial=0) < 1 / least_share else None


def solve_subset(matrix: Array, right: Array, free: Array) -> Array:
    """Solve for the free unknowns, leaving the others at zero."""
    part = _principal(matrix, free)
    scale = np.sqrt(np.abs(part.diagonal()))
    of_rows = scale if right.ndim == 1 else scale[:, None]
    solution = np.zeros(right.shape)
    solution[free] = np.linalg.solve(part / scale / scale[:, None], right[free] / of_rows) / of_rows
    return solution


def _principal(matrix: Array, marks: Array) -> Array:
    """Give the rows and columns that are marked."""
    return matrix if marks.all() else matrix[marks][:, marks]


def generalised_inverse(matrix: Array, among: Array | None = None) -> Array:
    """Give the inverse in the parameters that are `independent`, `among` those marked. The others' rows are zero."""
    kept = _candidates(matrix, among)
    of_kept = _inverse_if_regular(_principal(matrix, kept), _DEPENDENT**0.5)
    if of_kept is None:
        return solve_subset(matrix, np.eye(len(matrix)), _pivots(matrix, kept, _DEPENDENT))
    inverse = np.zeros(matrix.shape)
    inverse[np.ix_(kept, kept)] = of_kept
    return inverse


def regress(gram: Array) -> Array:
    """Coefficients from the cross-products of [X, y]; zero for a redundant column."""
    return solve_subset(gram[:-1, :-1], gram[:-1, -1], independent(gram[:-1, :-1]))


def units_of(of_inverse: Array) -> Array:
    """Give each coefficient a unit from the diagonal of inv(A), or one where it has none.

    A subject's shares are not symmetric, so their singular values mean something only in such units.
    """
    units = np.sqrt(np.abs(of_inverse))
    return np.where((units > 0) & np.isfinite(units), units, 1)


def without_own_share(shares: Array, right: Array) -> Array:
    """inv(I − share) @ right for each subject. A direction that rests on that subject alone is left at zero."""
    rest = np.eye(shares.shape[-1]) - shares
    solved = np.empty(right.shape)
    if rest.shape[-1] == 1:
        return right / np.where(np.abs(rest) > WHOLE_SHARE, rest, np.inf)
    regular = np.abs(np.linalg.det(rest)) > WHOLE_SHARE
    solved[regular] = np.linalg.solve(rest[regular], right[regular])
    solved[~regular] = np.linalg.pinv(rest[~regular], rcond=WHOLE_SHARE) @ right[~regular]
    return solved


def differentiate(function: Callable[[Array], Array], params: Array, steps: Array) -> Array:
    """Minus the derivative by central differences, with the first few parameters on the last axis.

    There is a step for each of those parameters. A step of zero gives a derivative of zero.
    """
    slopes = []
    for at, size in enumerate(steps):
        step = np.zeros(len(params))
        step[at] = size
        slopes.append((function(params - step) - function(params + step)) / (2 * size or 1))
    return np.stack(slopes, axis=-1)


@dataclass(frozen=True)
class DenseMatrix:
    """One cell's sensitivity, with what the solver asks of it."""

    values: Array

    def diagonal(self) -> Array:
        return self.values.diagonal()

    def times(self, vector: Array) -> Array:
        return self.values @ vector

    def absolute(self) -> DenseMatrix:
        return DenseMatrix(np.abs(self.values))

    def identified(self, movable: Array) -> Array:
        return independent(self.values, among=movable)

    def solve(self, right: Array, free: Array) -> Array:
        return solve_subset(self.values, right, free)


@dataclass(frozen=True)
class ArrowMatrix:
    """The sum of several blocks' sensitivities, which meet only in the shared parameters.

    Each part has the shared parameters first, and `places` says where all of its parameters stand in the
    whole vector. Eliminating each block's other parameters makes the cost linear in the number of blocks.
    """

    parts: Sequence[Array]
    places: Sequence[Array]
    n_shared: int

    def diagonal(self) -> Array:
        return self._added([part.diagonal() for part in self.parts])

    def times(self, vector: Array) -> Array:
        return self._added([part @ vector[at] for part, at in zip(self.parts, self.places, strict=True)])

    def absolute(self) -> ArrowMatrix:
        return ArrowMatrix([np.abs(part) for part in self.parts], self.places, self.n_shared)

    def identified(self, movable: Array) -> Array:
        p = self.n_shared
        chosen = movable.copy()
        for part, at in zip(self.parts, self.places, strict=True):
            chosen[at[p:]] = DenseMatrix(part[p:, p:]).identified(movable[at[p:]])
        profiled = self._eliminated(np.zeros(len(chosen)), chosen)[0][:, :p]
        left = np.abs(profiled.diagonal()) > ABSORBED * np.abs(self.diagonal()[:p])
        chosen[:p] = DenseMatrix(profiled).identified(movable[:p] & left)
        return chosen

    def solve(self, right: Array, free: Array) -> Array:
        p = self.n_shared
        solution = np.zeros(len(right))
        profiled, eliminated = self._eliminated(right, free)
        solution[:p] = solve_subset(profiled[:, :p], profiled[:, p], free[:p])
        for rows, at in zip(eliminated, self.places, strict=True):
            solution[at[p:]] = rows[:, p] - rows[:, :p] @ solution[:p]
        return solution

    def _added(self, vectors: Sequence[Array]) -> Array:
        return np.bincount(np.concatenate(self.places), np.concatenate(vectors))

    def _eliminated(self, right: Array, free: Array) -> tuple[Array, list[Array]]:
        """The Schur complement [S_θθ − Σ S_θζ X_θ, r_θ − Σ S_θζ X_r], and each block's X = inv(S_ζζ) [S_ζθ, r_ζ]."""
        p, eliminated = self.n_shared, []
        profiled = np.column_stack([sum(part[:p, :p] for part in self.parts), right[:p]])
        for part, at in zip(self.parts, self.places, strict=True):
            rows = solve_subset(part[p:, p:], np.column_stack([part[p:, :p], right[at[p:]]]), free[at[p:]])
            profiled -= part[:p, p:] @ rows
            eliminated.append(rows)
        return profiled, eliminated


Matrix = DenseMatrix | ArrowMatrix


class Stacking:
    """Where several blocks' parameters stand in one vector: the shared ones first, and then each block's others.

    A single block's stay in their own order.
    """

    def __init__(self, shared: Array, counts: Sequence[int]) -> None:
        """`shared` marks the shared ones among a block's first parameters. `counts` says how many each block has."""
        self.n_shared = int(np.count_nonzero(shared))
        self.size = self.n_shared
        self.places: list[Array] = []
        for count in counts:
            places = np.arange(count)
            if len(counts) > 1:
                of_shared = np.flatnonzero(shared)
                places[np.setdiff1d(places, of_shared)] = self.size + np.arange(count - self.n_shared)
                places[of_shared] = np.arange(self.n_shared)
            self.places.append(places)
            self.size += count - self.n_shared

    def added(self, vectors: Sequence[Array]) -> Array:
        """Make one vector from each block's, with their shared entries added up."""
        if len(vectors) == 1:
            return vectors[0]
        return np.bincount(np.concatenate(self.places), np.concatenate(vectors))

    def averaged(self, vectors: Sequence[Array], weights: Sequence[int]) -> Array:
        """Make one vector from each block's, with their shared entries averaged."""
        if len(vectors) == 1:
            return vectors[0]
        spread = [np.full(len(vector), weight) for vector, weight in zip(vectors, weights, strict=True)]
        return self.added([v * w for v, w in zip(vectors, spread, strict=True)]) / self.added(spread)

    def matrix(self, matrices: Sequence[Array]) -> Matrix:
        """Make one sensitivity from each block's."""
        if len(matrices) == 1:
            return DenseMatrix(matrices[0])
        orders = [np.argsort(at) for at in self.places]
        parts = [matrix[np.ix_(order, order)] for matrix, order in zip(matrices, orders, strict=True)]
        return ArrowMatrix(parts, [np.sort(at) for at in self.places], self.n_shared)
