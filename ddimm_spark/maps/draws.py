"""The draws behind the family-wise p-values. Each comes from the seed and the units' ids, so all tasks make the same.

Both kinds start from the fit under the hypothesis. The first draw of each is the data as they are. The statistic is t
for a hypothesis of one row, and otherwise the root of Wald's statistic.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.maps.regression import Outcomes, Roots, inverse
from ddimm_spark.maps.slabs import Roster
from ddimm_spark.responses.hashing import mix

_ROUNDING = 1e-9
Variances = dict[tuple[int, int], Array]  # the upper triangle of a matrix, each entry by draw and location


class Shuffled(NamedTuple):
    column: Array  # by draw and unit
    changing: tuple[int, ...]  # the roster's columns by which it is multiplied within a unit


@dataclass(frozen=True)
class Draws:
    roster: Roster
    count: int
    seed: int

    def _bits(self) -> Array:
        """Give random bits for each unit, with a row for each draw but the first."""
        seeds = mix(mix(np.array([self.seed])) + np.arange(self.count, dtype=np.uint64))
        return mix(seeds[:, None] ^ self.roster.units.view(np.uint64))

    def signs(self, units: Array) -> Array:
        flipped = 1.0 - 2.0 * (self._bits()[:, self._places(units)] & np.uint64(1))
        return np.vstack([np.ones(len(units)), flipped])

    @cached_property
    def _orders(self) -> Array:
        return np.vstack([np.arange(len(self.roster.units)), np.argsort(self._bits())]).astype(np.int32)

    def shuffles(self, matrix: Array, factors: Sequence[Sequence[int]], units: Array) -> list[Shuffled] | None:
        """Shuffle the part of each tested column that is constant within units, if every row of the matrix has one.

        `factors` lists, for each of the matrix's columns, those of the roster whose product it is. So group:years is
        a group that can be shuffled, times years that stay where they are. A row goes by its simplest columns.
        """
        low, steady = self.roster.low, self.roster.is_steady
        changing = [tuple(sorted(at for at in own if not steady[at])) for own in factors]
        between = np.column_stack([low[:, [at for at in own if steady[at]]].prod(axis=1) for own in factors])
        rows_by_kind: dict[tuple[int, ...], list[Array]] = {}
        for row in matrix:
            simplest, *others = sorted({changing[at] for at in np.flatnonzero(row)}, key=len)
            if others and len(others[0]) == len(simplest):
                return None
            rows_by_kind.setdefault(simplest, []).append(row)
        shuffled = []
        for kind, rows in rows_by_kind.items():
            alike = np.array([own == kind for own in changing])
            if (columns := self._in_each_order(between[:, alike], np.array(rows)[:, alike])) is None:
                return None
            shuffled += [Shuffled(column[:, self._places(units)], kind) for column in columns]
        return shuffled

    def _in_each_order(self, x: Array, rows: Array) -> list[Array] | None:
        """Give each tested column x̃ in each order, less its regression on the columns that the hypothesis leaves free.

        There are none unless those span a constant, since only then does the hypothesis compare units with each other.
        """
        scale = np.maximum(np.linalg.norm(x, axis=0), TINY)
        rows = rows / scale
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        others = x / scale @ scipy.linalg.null_space(rows)
        basis = scipy.linalg.orth(others) if others.size else others
        if np.linalg.matrix_rank(rows) < len(rows) or not np.allclose(basis @ basis.sum(axis=0), 1):
            return None
        tested = x / scale @ np.linalg.pinv(rows)
        shuffled = (column[self._orders] for column in (tested - basis @ (basis.T @ tested)).T)
        return [column - column @ basis @ basis.T for column in shuffled]

    def _places(self, units: Array) -> Array:
        return np.searchsorted(self.roster.units, units)


def statistics(outcomes: Outcomes, matrix: Array, signs: Array, shuffles: list[Shuffled] | None) -> list[Array]:
    """Give each kind's statistics by draw and location, for the hypothesis that matrix @ the working theta is zero."""
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    restricted = outcomes.solve(outcomes.design.x @ scipy.linalg.null_space(matrix))
    kinds = [_of_signs(outcomes, restricted, matrix, signs)]
    if shuffles is not None:
        kinds.append(_of_shuffles(outcomes, restricted.residuals, shuffles))
    return kinds


def _of_signs(outcomes: Outcomes, restricted: Roots, matrix: Array, signs: Array) -> Array:
    """The wild cluster bootstrap-t. With signs v on the units' scores u, the step is inv(A) U for U = Σ vᵢuᵢ.

    A tested row's part of a score is sᵢ = c'uᵢ. After the step it is vᵢsᵢ − qᵢ'U, for qᵢ = inv(A) Aᵢ c. So the step
    is c'U, and with s̃ and q̃ for a second row, the covariance of the two is

        Σ sᵢs̃ᵢ + U' Σ vᵢ (Q uᵢ − sᵢq̃ᵢ − s̃ᵢqᵢ)        Q = Σ qᵢq̃ᵢ'

    The axes are i for units, d for draws, j and k for columns, and l for locations.
    """
    design, weights, residuals = outcomes.design, restricted.weights, restricted.residuals
    by_unit = design.units.total
    columns = design.columns(design.x, weights)
    a_inverse = inverse(columns, weights, outcomes.null)
    z = np.ascontiguousarray(columns.transpose(1, 2, 0))
    u = by_unit(z * residuals[:, None])
    total = np.tensordot(signs, u, axes=1)
    steps, s, q = [], [], []
    for row in matrix:
        c = (a_inverse @ row).T
        along = np.einsum("njl,jl->nl", z, c)
        steps.append(np.einsum("djl,jl->dl", total, c))
        s.append(by_unit(along * residuals))
        q.append(np.einsum("ijl,ljk->ikl", by_unit(z * (along * weights)[:, None]), a_inverse, order="C"))
    variances: Variances = {}
    for a, b in combinations_with_replacement(range(len(matrix)), 2):
        partners = np.einsum("jkl,ikl->ijl", np.einsum("ijl,ikl->jkl", q[a], q[b]), u, order="C")
        for j in range(z.shape[1]):
            partners[:, j] -= q[a][:, j] * s[b] + q[b][:, j] * s[a]
        variances[a, b] = np.einsum("djl,djl->dl", total, np.tensordot(signs, partners, axes=1))
        variances[a, b] += np.einsum("il,il->l", s[a], s[b])
    return _standardised(steps, variances, [np.einsum("il,il->l", one, one) for one in s])


def _of_shuffles(outcomes: Outcomes, residuals: Array, shuffles: list[Shuffled]) -> Array:
    """The score statistic Σ x̃ᵢsᵢ / √(Σ x̃ᵢ²sᵢ²), where sᵢ sums a unit's residuals times any centred changing factor."""
    design, prior = outcomes.design, outcomes.prior
    scores = []
    for _, changing in shuffles:
        factor = design.occasions.x[:, list(changing)].prod(axis=1, keepdims=True)
        centre = np.sum(factor * prior, axis=0) / np.maximum(prior.sum(axis=0), TINY)
        scores.append(design.units.total(residuals * (factor - centre) if changing else residuals))
    pairs = combinations_with_replacement(range(len(shuffles)), 2)
    variances = {(a, b): (shuffles[a].column * shuffles[b].column) @ (scores[a] * scores[b]) for a, b in pairs}
    sizes = [variances[a, a].mean(axis=0) for a in range(len(shuffles))]
    return _standardised([one.column @ own for one, own in zip(shuffles, scores, strict=True)], variances, sizes)


def _standardised(values: list[Array], variances: Variances, sizes: list[Array]) -> Array:
    """Whiten the values by Cholesky's method, in place. A variance is at least the rounding of its usual size."""
    for a, size in enumerate(sizes):
        error = np.sqrt(np.maximum(variances[a, a], _ROUNDING * size + TINY))
        values[a] /= error
        for b in range(a + 1, len(values)):
            variances[a, b] /= error
            values[b] -= variances[a, b] * values[a]
            for c in range(a + 1, b + 1):
                variances[c, b] -= variances[a, c] * variances[a, b]
    return values[0] if len(values) == 1 else np.sqrt(sum(value**2 for value in values))


def family_wise(observed: Array, largest: Array, rounding: float = _ROUNDING) -> Array:
    """Give the share of the draws, with the data as one, whose largest statistic reaches each location's."""
    return (len(largest) - np.searchsorted(np.sort(largest), observed * (1 - rounding))) / len(largest)
