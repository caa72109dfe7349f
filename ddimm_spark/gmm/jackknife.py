"""The small-sample correction: the delete-one-subject jackknife, in closed form.

With L = C A' inv(V), a subject's scores uᵢ, and its own part Aᵢ of A:

    dᵢ = L uᵢ        hᵢ = uᵢ' inv(V) uᵢ − dᵢ' inv(C) dᵢ        its leverage in the spare moments
    θ ← θ + Σ dᵢ hᵢ / (1 − hᵢ)                                so that no subject weights itself
    eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ)                          covariance = (N − 1)/N Σ eᵢeᵢ'

With no spare moments this is Mancl and DeRouen's correction. Where Aᵢ is not at hand, N/(N − p) stands in for it.
"""

from __future__ import annotations

import numpy as np

from ddimm_spark.equations.cell import Array

_SINGULAR = 1e-8  # a subject whose share is this near one carries some coefficient alone


def without_own_share(shares: Array, right: Array) -> Array:
    """inv(I − share) @ right for each subject. A direction that rests on that subject alone is left at zero."""
    rest, solved = np.eye(shares.shape[-1]) - shares, np.empty_like(right)
    regular = np.abs(np.linalg.det(rest)) > _SINGULAR
    solved[regular] = np.linalg.solve(rest[regular], right[regular])
    solved[~regular] = np.linalg.pinv(rest[~regular], rcond=_SINGULAR) @ right[~regular]
    return solved


def inflation(leverage: Array | float) -> Array:
    """1 / (1 − h)."""
    return 1 / np.maximum(1 - leverage, _SINGULAR)


def factors(has_share: Array | bool, n: Array | int, p: int) -> Array:
    """The root of each subject's factor in the covariance."""
    return np.sqrt(np.where(has_share, (n - 1) / n, n / np.maximum(n - p, 1)))


def degrees_of_freedom(squares: Array, fourth_powers: Array, most: Array | float) -> Array:
    """Satterthwaite's, for a sum of squared influences: N if they are alike and normal, 3 if one dominates."""
    return np.minimum(3 * squares**2 / np.maximum(fourth_powers, 1e-300), most)
