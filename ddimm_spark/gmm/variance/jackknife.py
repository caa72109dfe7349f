"""The small-sample correction: the delete-one-subject jackknife, in closed form.

With L = C A' inv(V), a subject's scores uᵢ, and its own part Aᵢ of A:

    dᵢ = L uᵢ        hᵢ = uᵢ' inv(V) uᵢ − dᵢ' inv(C) dᵢ        its leverage in the spare moments
    θ ← θ + Σ dᵢ hᵢ / (1 − hᵢ)                                so that no subject weights itself
    eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ)                          covariance = (N − 1)/N Σ eᵢeᵢ'

With no spare moments this is Mancl and DeRouen's correction. Where Aᵢ is not at hand, N/(N − p) stands in for it.
"""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import TINY, Array

_NEAREST_TO_ONE = 1e-8  # that a leverage is taken to come


def inflation(leverage: Array | float) -> Array:
    """1 / (1 − h)."""
    return 1 / np.maximum(1 - leverage, _NEAREST_TO_ONE)


def factors(has_share: Array | bool, n: Array | int, p: int) -> Array:
    """The root of each subject's factor in the covariance."""
    return np.sqrt(np.where(has_share, (n - 1) / n, n / np.maximum(n - p, 1)))


def degrees_of_freedom(squares: Array, fourth_powers: Array, most: Array | float) -> Array:
    """Satterthwaite's, for a sum of squared influences: N if they are alike and normal, 3 if one dominates."""
    return np.minimum(3 * squares**2 / np.maximum(fourth_powers, TINY), most)
