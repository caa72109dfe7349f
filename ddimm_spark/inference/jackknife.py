"""The small-sample correction: the delete-one-subject jackknife, in closed form.

With L = C A' inv(V), a subject's scores uᵢ, and its own part Aᵢ of A:

    dᵢ = L uᵢ        hᵢ = uᵢ' inv(V) uᵢ − dᵢ' inv(C) dᵢ        its leverage in the over-identifying moments
    θ ← θ + Σ dᵢ hᵢ / (1 − hᵢ)                                so that no subject weights itself
    eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ)                          covariance = (N − 1)/N Σ eᵢeᵢ'

With no over-identifying moments this is Mancl and DeRouen's correction. The subjects' shares, trace(L Aᵢ), add up to p.
Those without a visible share are not taken one by one: their variance is divided by one less their average share.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import TINY, Array, with_zeros
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.matrices import WHOLE_SHARE, units_of, without_own_share
from ddimm_spark.equations.split_matrix import batches
from ddimm_spark.gmm.moments import Whitener

_NEAREST_TO_ONE = 1e-8  # that a leverage is taken to come
_FEW_ROWS = 32  # or coefficients, up to which a subject's system is solved outright
_MOST_ROUNDS = 45
_SETTLED = 1e-13  # of the largest influence


def inflation(leverage: Array | float) -> Array:
    """1 / (1 − h)."""
    return 1 / np.maximum(1 - leverage, _NEAREST_TO_ONE)


def factors(is_deleted: Array | bool, n: Array | int, share_of_others: Array | float) -> Array:
    """The root of each subject's factor in the covariance."""
    n = np.maximum(n, 1)  # a block may have nobody
    return np.sqrt(np.where(is_deleted, (n - 1) / n, 1 / np.maximum(1 - share_of_others, 1 / n)))


def influences(plain: Array, weights: Array, deletions: Deletions, basis: Array, units: Array) -> Array:
    """Solve e = d + L Aᵢ [e, 1] for each subject, whose d is a row of `plain`. L is `weights`.

    All are in the user's coefficients but the Aᵢ, which are in the working ones. `basis` takes those to the user's,
    and `units` are theirs.
    """
    to_working = np.linalg.inv(basis)
    own = deletions.own
    plain, weights = plain @ to_working.T, to_working @ weights
    moved = plain.copy()
    sizes = np.bincount(own.subjects, minlength=len(plain))
    is_left = sizes > 0
    long = np.flatnonzero(sizes > _FEW_ROWS)
    if len(long) and plain.shape[1] > _FEW_ROWS:
        moved[long], has_settled = _by_iterating(plain[long], weights, own.of_chosen(long, len(plain)))
        is_left[long] = ~has_settled

    order = np.argsort(own.subjects, kind="stable")
    firsts = np.cumsum(sizes) - sizes
    p = plain.shape[1]
    for size in np.unique(sizes[is_left]):
        alike = np.flatnonzero(is_left & (sizes == size))
        for subjects in batches(alike, np.full(len(alike), size * p)):
            rows = order[(firsts[subjects, None] + np.arange(size)).ravel()]
            u = (own.left[rows] @ weights.T).reshape(-1, size, p)
            v = own.right[rows].toarray().reshape(-1, size, own.right.width)
            d = plain[subjects, :, None] + (u.mT @ v[..., p:]).sum(axis=-1, keepdims=True)
            u, v = _balanced(u / units, v[..., :p] * units)
            moved[subjects] = solve_low_rank(u, v, d / units[:, None])[..., 0] * units
    return moved @ basis.T


def _balanced(u: Array, v: Array) -> tuple[Array, Array]:
    """Make each row of U as long as that row of V, and keep U'V as it is. Their lengths are otherwise arbitrary."""
    of_u = np.sqrt(np.vecdot(u, u))[..., None]
    of_v = np.sqrt(np.vecdot(v, v))[..., None]
    length = np.sqrt(of_u * of_v)
    return u * (length / (of_u + TINY)), v * (length / (of_v + TINY))


def _by_iterating(plain: Array, weights: Array, deletions: Deletions) -> tuple[Array, Array]:
    """Put each e back into its equation, and mark those that have settled to rounding.

    A round is linear in the subject's rows, and shrinks the error by its largest share of any one direction. So it
    serves a long panel, whose solves would be cubic, and leaves to them only the few subjects with a large share.
    """
    n, p = plain.shape
    scale = 1 / (np.abs(plain).max(axis=0) + TINY)
    e = np.ones((n, deletions.right.width))
    e[:, :p] = plain
    changes = np.full(n, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            moved = plain + deletions.times(e, n) @ weights.T
            before = changes
            changes = np.abs((moved - e[:, :p]) * scale).max(axis=1)
            e[:, :p] = moved
            if ((changes <= _SETTLED) | ~(changes < before / 2)).all():
                break
    return e[:, :p], changes <= _SETTLED


def solve_low_rank(u: Array, v: Array, d: Array) -> Array:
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


def lone_directions(weights: Array, deletions: Deletions) -> Array:
    """Find the directions in which one subject has all the information, and so no residual that could show an error.

    `weights` are inv(A), and all is in the working coefficients. Each column has a length of one under A.
    """
    own = deletions.own
    p = len(weights)
    n = int(own.subjects.max(initial=0)) + 1
    is_large = own.traces(with_zeros(weights, below=own.right.width - p), n)[OWN] > 1 - WHOLE_SHARE
    directions = [np.zeros((p, 0))]
    if is_large.any():
        own = own.of_chosen(np.flatnonzero(is_large), len(is_large))
        own = replace(own, right=own.right.leading(p))
        units = units_of(weights.diagonal())
        anywhere = np.random.default_rng(0).standard_normal((np.count_nonzero(is_large), p))
        _, has_settled = _by_iterating(anywhere * units, weights, own)
        for subject in np.flatnonzero(~has_settled):
            rows = own.rows(own.subjects == subject)
            u, v = _balanced(rows.left @ weights.T / units, rows.right.toarray() * units)
            _, values, vectors = np.linalg.svd(np.eye(len(u)) - v @ u.T)
            lone = (u * units).T @ vectors[values <= WHOLE_SHARE * max(values[0], 1)].T
            directions.append(Whitener((rows.left @ lone).T @ (rows.right @ lone))(lone.T).T)
    return np.hstack(directions)
