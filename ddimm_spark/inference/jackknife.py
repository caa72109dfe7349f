"""The small-sample correction: the delete-one-subject jackknife, in closed form.

With L = C A' inv(V), a subject's scores uᵢ, and its own part Aᵢ of A:

    dᵢ = L uᵢ        hᵢ = uᵢ' inv(V) uᵢ − dᵢ' inv(C) dᵢ        its leverage in the over-identifying moments
    θ ← θ + Σ dᵢ hᵢ / (1 − hᵢ)                                so that no subject weights itself
    eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ)                          covariance = (N − 1)/N Σ eᵢeᵢ'

With no over-identifying moments this is Mancl and DeRouen's correction. The subjects' shares, trace(L Aᵢ), add up to p.
Those without a visible share are not taken one by one: their variance is divided by one less their average share.
"""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.matrices import WHOLE_SHARE, without_own_share

_NEAREST_TO_ONE = 1e-8  # that a leverage is taken to come
_VALUES_AT_ONCE = 1_000_000


def inflation(leverage: Array | float) -> Array:
    """1 / (1 − h)."""
    return 1 / np.maximum(1 - leverage, _NEAREST_TO_ONE)


def factors(is_deleted: Array | bool, n: Array | int, share_of_others: Array | float) -> Array:
    """The root of each subject's factor in the covariance."""
    n = np.maximum(n, 1)  # a block may have nobody
    return np.sqrt(np.where(is_deleted, (n - 1) / n, 1 / np.maximum(1 - share_of_others, 1 / n)))


def degrees_of_freedom(squares: Array, fourth_powers: Array, most: Array | float) -> Array:
    """Satterthwaite's, for a sum of squared influences: N if they are alike and normal, 3 if one dominates."""
    return np.minimum(3 * squares**2 / np.maximum(fourth_powers, TINY), most)


def after_deletion(plain: Array, weights: Array, deletions: Deletions) -> Array:
    """The e that solves e = d + L Aᵢ [e, 1] for each subject, whose d is a row of `plain`. L is `weights`.

    A subject with k rows of `deletions` has L Aᵢ = U'V, where U and V have k rows. Those with equal k go together.
    """
    found, p = plain.copy(), plain.shape[1]
    order, sizes = np.argsort(deletions.subjects, kind="stable"), np.bincount(deletions.subjects, minlength=len(plain))
    firsts, weights = np.cumsum(sizes) - sizes, np.ascontiguousarray(weights.T)
    for k in np.unique(sizes[sizes > 0]):
        alike, step = np.flatnonzero(sizes == k), 1 + _VALUES_AT_ONCE // (k * p)
        for subjects in np.split(alike, range(step, len(alike), step)):
            rows = order[(firsts[subjects, None] + np.arange(k)).ravel()]
            u = (deletions.left[rows] @ weights).reshape(-1, k, p)
            v = deletions.right[rows].toarray().reshape(-1, k, p + 1)
            found[subjects] = solved(u, v[..., :p], plain[subjects, :, None] + u.mT @ v[..., p:])[..., 0]
    return found


def solved(u: Array, v: Array, d: Array) -> Array:
    """inv(I − U'V) d = d + U' inv(I − VU') V d, whichever is the smaller system.

    Where a subject carries some direction alone, the first is singular, and that direction is left at zero.
    """
    if u.shape[1] >= u.shape[2]:
        return without_own_share(u.mT @ v, d)
    shares = v @ u.mT
    e, rest = d + u.mT @ without_own_share(shares, v @ d), np.eye(u.shape[1]) - shares
    if (alone := np.abs(np.linalg.det(rest)) <= WHOLE_SHARE).any():
        _, values, vectors = np.linalg.svd(rest[alone])
        directions = u[alone].mT @ (vectors.mT * (values <= WHOLE_SHARE * np.maximum(values[:, :1], 1))[:, None])
        e[alone] -= directions @ (np.linalg.pinv(directions) @ e[alone])
    return e
