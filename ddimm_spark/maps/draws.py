"""The draws behind the family-wise p-values. Each comes from the seed and the units' ids, so all tasks make the same.

Both kinds start from the fit without the tested column. The first draw of each is the data as they are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.maps.regression import Outcomes, inverse
from ddimm_spark.maps.slabs import Roster
from ddimm_spark.responses.hashing import mix

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Draws:
    roster: Roster
    count: int
    seed: int

    def _bits(self) -> Array:
        """A row for each draw but the first."""
        seeds = mix(mix(np.array([self.seed])) + np.arange(self.count, dtype=np.uint64))
        return mix(seeds[:, None] ^ self.roster.units.view(np.uint64))

    def signs(self, units: Array) -> Array:
        flipped = 1.0 - 2.0 * (self._bits()[:, self._places(units)] & np.uint64(1))
        return np.vstack([np.ones(len(units)), flipped])

    @cached_property
    def _orders(self) -> Array:
        return np.vstack([np.arange(len(self.roster.units)), np.argsort(self._bits())]).astype(np.int32)

    def shuffles(self, column: int, units: Array) -> Array | None:
        """x̃ in each order, less its regression on the other unit-level columns. None unless the column is of units."""
        steady, x = self.roster.is_steady, self.roster.low
        if not steady[column] or not np.ptp(x[:, column]):
            return None
        others = x[:, steady & (np.arange(len(steady)) != column)]
        basis = scipy.linalg.orth(others / np.maximum(np.linalg.norm(others, axis=0), TINY)) if others.size else others
        shuffled = (x[:, column] - basis @ (basis.T @ x[:, column]))[self._orders]
        return (shuffled - shuffled @ basis @ basis.T)[:, self._places(units)]

    def _places(self, units: Array) -> Array:
        return np.searchsorted(self.roster.units, units)


def statistics(outcomes: Outcomes, column: int, signs: Array, shuffles: Array | None) -> list[Array]:
    """For each kind, t² by draw and location."""
    design, row = outcomes.design, outcomes.design.to_user[column]
    without = outcomes.solve(design.x @ scipy.linalg.null_space(row[None]))
    found = [_of_signs(outcomes, without.weights, without.residuals, row, signs)]
    if shuffles is not None:
        r = design.by_unit(without.residuals)
        found.append(np.square(shuffles @ r) / np.maximum(np.square(shuffles) @ np.square(r), TINY))
    return found


def _of_signs(outcomes: Outcomes, weights: Array, residuals: Array, row: Array, signs: Array) -> Array:
    """The wild cluster bootstrap-t. With signs v on the units' scores u, the step is inv(A) U for U = Σ vᵢuᵢ.

    The tested coefficient's part of a score is sᵢ = c'uᵢ. After the step it is vᵢsᵢ − qᵢ'U, for qᵢ = inv(A) Aᵢ c. So

        t² = (c'U)² / (Σ sᵢ² + U' Σ vᵢ (Q uᵢ − 2 sᵢqᵢ))        Q = Σ qᵢqᵢ'

    The axes are i for units, d for draws, j and k for columns, and l for locations.
    """
    x, by_unit = outcomes.design.x, outcomes.design.by_unit
    a_inverse = inverse(x, weights, outcomes.null)
    c = (a_inverse @ row).T
    u, s = by_unit(x[..., None] * residuals[:, None]), by_unit(x @ c * residuals)
    q = np.einsum("ijl,ljk->ikl", by_unit(x[..., None] * (x @ c * weights)[:, None]), a_inverse, order="C")
    partners = np.einsum("jkl,ikl->ijl", np.einsum("ijl,ikl->jkl", q, q), u, order="C")
    for j in range(len(c)):
        partners[:, j] -= 2 * q[:, j] * s
    total, with_partners = (np.tensordot(signs, one, axes=1) for one in (u, partners))
    whole = np.einsum("il,il->l", s, s)
    variance = whole + np.einsum("djl,djl->dl", total, with_partners)
    step = np.einsum("djl,jl->dl", total, c)
    return np.square(step) / np.maximum(variance, _ROUNDING * whole + TINY)


def family_wise(observed: Array, largest: Array) -> Array:
    """The share of the draws, with the data as one, whose largest statistic reaches each location's."""
    return 1 - np.searchsorted(np.sort(largest), observed * (1 - _ROUNDING)) / len(largest)
