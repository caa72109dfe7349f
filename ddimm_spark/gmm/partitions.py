"""Other ways to share theta, from the stored moments alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.errors import InputError
from ddimm_spark.gmm.combination import Combination, Inference
from ddimm_spark.gmm.moments import Minimum, Moments, Quadratic, by_block
from ddimm_spark.models.cell import Array


class Partial(NamedTuple):
    estimate: Inference  # set by set; not a number where a set does not identify a coefficient
    objective: float
    df: int
    mapping: Array  # the thetas of all blocks (or groups) that this model allows


def group_objectives(combination: Combination) -> list[Quadratic]:
    """Each group's p equations, weighted by their own variance and shrunk for its being estimated."""
    objectives = []
    for index, moments in combination.group_moments.items():
        objective, n = Quadratic.of(moments), combination.group_sizes[index]
        shrink = max(n - objective.n_moments - 2, 0) / n if combination.small_sample else 1.0
        objectives.append(Quadratic(objective.rows * np.sqrt(shrink), objective.n_moments * (shrink > 0)))
    return objectives


def sharing(sets: Sequence[Sequence[int]], count: int, kept: Array) -> Array:
    """The map from the sets' kept coefficients to every member's theta. Members of no set are left free."""
    alone = sorted(set(range(count)).difference(*sets))
    membership = np.zeros((count, len(sets)))
    for column, members in enumerate(sets):
        membership[list(members), column] = 1
    identity = np.eye(len(kept))
    return np.hstack([np.kron(membership, identity[:, kept]), np.kron(np.eye(count)[:, alone], identity)])


def of_blocks(combination: Combination, sets: Sequence[Sequence[int]], kept: Array) -> Partial:
    """Under `average` the estimates need no weights, so they are given even where there is no objective."""
    size = len(sets) * int(kept.sum())
    mapping = sharing(sets, len(stacked_moments(combination).b) // len(kept), kept)
    if combination.by_block is None:
        return Partial(unweighted(combination, sets, kept), np.nan, 0, mapping)
    minimum = combination.by_block.restricted(mapping).minimise()
    if combination.rule == "average":
        estimate = unweighted(combination, sets, kept)
    else:
        estimate = _inference(combination, minimum, size, minimum.df)
    return Partial(estimate, minimum.objective, minimum.df, mapping)


def unweighted(combination: Combination, sets: Sequence[Sequence[int]], kept: Array) -> Inference:
    """Each set's own estimate, from its blocks' equations added up, with their joint covariance."""
    stacked, p = stacked_moments(combination), len(kept)
    mapping = sharing(sets, len(stacked.b) // p, kept)[:, : len(sets) * int(kept.sum())]
    variance = mapping.T @ stacked.V @ mapping
    scale = np.sqrt(np.diag(variance))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    rows = scale[:, None] * (mapping.T @ np.column_stack([by_block(stacked.A) @ mapping, stacked.b]))
    return _sandwich(combination, rows, scale[:, None] * variance * scale)


def of_groups(combination: Combination, sets: Sequence[Sequence[int]], kept: Array) -> Partial:
    """Sets hold positions in `group_moments`. Groups are independent, so each set is solved by itself."""
    moments, objectives = list(combination.group_moments.values()), group_objectives(combination)
    restriction = np.eye(len(kept))[:, kept]
    fits = [Quadratic.of(reduce(add, (moments[k] for k in ks))).restricted(restriction).minimise() for ks in sets]
    tests = [reduce(add, (objectives[k] for k in ks)).restricted(restriction).minimise() for ks in sets]
    joined = Minimum(
        np.concatenate([fit.theta for fit in fits]),
        scipy.linalg.block_diag(*(fit.root for fit in fits)),
        sum(test.objective for test in tests),
        sum(test.df for test in tests),
        np.concatenate([fit.estimable for fit in fits]),
    )
    estimate = _inference(combination, joined, len(joined.theta), combination.df)
    return Partial(estimate, joined.objective, joined.df, sharing(sets, len(moments), kept))


def reweighted(combination: Combination, weight: Array, basis: Array) -> Inference:
    """GMM with the user's weight matrix on the stacked moments of the user's own columns."""
    stacked = stacked_moments(combination)
    size = len(stacked.b)
    if weight.shape != (size, size) or not np.isfinite(weight).all():
        raise InputError(f"The weight matrix must be {size} x {size} (blocks x coefficients) and finite.")
    scale = np.sqrt(np.abs(np.diag(weight)))
    scale[scale == 0] = 1
    unit = weight / np.outer(scale, scale)
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if np.abs(unit - unit.T).max() > 1e-6 or values[0] < -1e-8 * max(values[-1], 1):
        raise InputError("The weight matrix must be symmetric and positive semi-definite.")
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * scale @ from_working(basis, size // len(basis))
    estimate = _sandwich(combination, root @ np.column_stack([stacked.A, stacked.b]), root @ stacked.V @ root.T)
    if np.isnan(estimate.theta).any():
        raise InputError("This weight matrix leaves some coefficient without a moment. Give more of them weight.")
    return estimate


def from_working(basis: Array, n_blocks: int) -> Array:
    """The matrix that turns stacked working moments into those of the formula's columns."""
    return np.kron(np.eye(n_blocks), np.linalg.inv(basis).T)


def stacked_moments(combination: Combination) -> Moments:
    if combination.stacked is None:
        raise InputError("This run has too many moments for its blocks to be compared. Use fewer blocks.")
    return combination.stacked


def _sandwich(combination: Combination, rows: Array, variance: Array) -> Inference:
    minimum = Quadratic(rows, len(rows)).minimise()
    bread = minimum.root @ (rows[:, :-1] @ minimum.root).T
    return _inference(combination, minimum, len(minimum.theta), 0, bread @ variance @ bread.T)


def _inference(
    combination: Combination, minimum: Minimum, size: int, spare: int, covariance: Array | None = None
) -> Inference:
    """Without the scores, the small-sample correction is Rao's factor for `spare` estimated weights."""
    covariance, df = minimum.covariance if covariance is None else covariance, np.inf
    if combination.sample is not None:
        n, nu = combination.sample[0], combination.sample[0] - combination.sample[1]
        df = max(nu - spare, 2)
        covariance = covariance * n / df * (nu - 1) / (df - 1)
    whole = Inference.of(minimum, covariance, np.full(len(covariance), df))
    return Inference(whole.theta[:size], whole.covariance[:size, :size], whole.df[:size])
