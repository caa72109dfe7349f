"""The draws behind the family-wise p-values. Each comes from the seed and the units' ids, so all tasks make the same.

Both kinds start from the fit under the hypothesis. The first draw of each is the data as they are. The statistic is t
for a hypothesis of one row, and otherwise the root of Wald's statistic.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.maps.regression import Outcomes, Roots, inverse
from ddimm_spark.maps.slabs import Roster
from ddimm_spark.responses.hashing import mix

_ROUNDING = 1e-9
Variances = dict[tuple[int, int], Array]  # the upper triangle of a matrix, each entry by draw and location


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

    def shuffles(self, matrix: Array, units: Array) -> list[Array] | None:
        """Give each tested column x̃ in each order, less its regression on the other unit-level columns.

        There are none unless the hypothesis is of columns that differ between units and not within them.
        """
        steady = self.roster.is_steady
        x = self.roster.low[:, steady]
        scale = np.maximum(np.linalg.norm(x, axis=0), TINY)
        rows = matrix[:, steady] / scale
        if not rows.any(axis=1).all() or rows[:, np.ptp(x, axis=0) == 0].any():
            return None
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        if np.linalg.matrix_rank(rows) < len(rows):
            return None
        others = x / scale @ scipy.linalg.null_space(rows)
        basis = scipy.linalg.orth(others) if others.size else others
        tested = x / scale @ np.linalg.pinv(rows)
        shuffled = (column[self._orders] for column in (tested - basis @ (basis.T @ tested)).T)
        return [(column - column @ basis @ basis.T)[:, self._places(units)] for column in shuffled]

    def _places(self, units: Array) -> Array:
        return np.searchsorted(self.roster.units, units)


def statistics(outcomes: Outcomes, matrix: Array, signs: Array, shuffles: list[Array] | None) -> list[Array]:
    """Give each kind's statistics by draw and location, for the hypothesis that matrix @ the working theta is zero."""
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    restricted = outcomes.solve(outcomes.design.x @ scipy.linalg.null_space(matrix))
    kinds = [_of_signs(outcomes, restricted, matrix, signs)]
    if shuffles is not None:
        kinds.append(_of_shuffles(outcomes.design.units.total(restricted.residuals), shuffles))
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


def _of_shuffles(residuals: Array, shuffles: list[Array]) -> Array:
    """The score statistic of the shuffled columns, from each unit's summed residual."""
    squares = np.square(residuals)
    pairs = combinations_with_replacement(range(len(shuffles)), 2)
    variances = {(a, b): (shuffles[a] * shuffles[b]) @ squares for a, b in pairs}
    sizes = [variances[a, a].mean(axis=0) for a in range(len(shuffles))]
    return _standardised([column @ residuals for column in shuffles], variances, sizes)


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
