"""Other ways to share theta, from the stored moments alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array, with_zeros
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.errors import InputError
from ddimm_spark.gmm import adding
from ddimm_spark.gmm.adding import Adding, BlockSupport
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import FixedRoot, Quadratic, by_block
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.sums import Stacked
from ddimm_spark.inference import jackknife
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.designs import InfluenceSums, Subjects
from ddimm_spark.inference.estimate import Inference

_ASYMMETRY, _NEGATIVE = 1e-6, 1e-8  # that rounding may leave in a weight matrix, with its diagonal scaled to one

Sets = Sequence[Sequence[int]]


class Partial(NamedTuple):
    estimate: Inference  # set by set; not a number where a set does not identify a coefficient
    objective: float
    df: int
    mapping: Array  # the thetas of all blocks (or groups) that this model allows


def group_objectives(combination: Combination) -> list[Quadratic]:
    """Each group's p equations, weighted by their own variance and shrunk for its being estimated.

    From n subjects, the inverse of a variance matrix is on average n / (n − p − 2) times too large.
    """
    objectives = []
    for index, moments in combination.group_moments.items():
        objective, n = Quadratic.of(moments), combination.group_sizes[index]
        shrink = max(n - objective.n_moments - 2, 0) / n if combination.small_sample else 1.0
        objectives.append(Quadratic(objective.rows * np.sqrt(shrink), objective.n_moments if shrink else 0))
    return objectives


def sharing(sets: Sequence[Sequence[int]], count: int, kept: Array) -> Array:
    """The map from the sets' kept coefficients to every member's theta. Members of no set are left free."""
    alone = sorted(set(range(count)).difference(*sets))
    membership = np.zeros((count, len(sets)))
    for column, members in enumerate(sets):
        membership[list(members), column] = 1
    identity = np.eye(len(kept))
    return np.hstack([np.kron(membership, identity[:, kept]), np.kron(np.eye(count)[:, alone], identity)])


class _SetsWanted(NamedTuple):
    """Which coefficients are wanted, for which sets of blocks."""

    sets: Sets
    kept: Array
    parameters: Parameters
    sizes: Array | None  # each set's subjects, for the small-sample correction
    n_subjects: int


def of_blocks(combination: Combination, parameters: Parameters, sets: Sets, kept: Array) -> Partial:
    """Under `average` the estimates need no weights, so they are given even where there is no objective."""
    mapping = sharing(sets, len(stacked_of(combination).total) // len(kept), kept)
    minimum = None if combination.by_block is None else combination.by_block.restricted(mapping).minimise()
    if combination.rule.weights_each_group and minimum is not None:
        size = len(sets) * int(kept.sum())
        estimate = Inference.asymptotic(minimum.theta[:size], minimum.covariance[:size, :size])
        estimate = estimate.only(minimum.estimable[:size])
    else:
        estimate = of_sets(combination, parameters, sets, kept, weighted=not combination.rule.adds_blocks)
    return Partial(estimate, *((np.nan, 0) if minimum is None else (minimum.objective, minimum.df)), mapping)


def of_sets(combination: Combination, parameters: Parameters, sets: Sets, kept: Array, weighted: bool) -> Inference:
    """Each set's estimates, with their joint covariance, from the lines that were drawn nearest to them."""
    stacked, n = stacked_of(combination), combination.n_clusters
    support = BlockSupport.of(combination.cells, len(stacked.total) // len(kept))
    sizes = np.array([min(support.subjects[list(members)].sum(), n) for members in sets])
    question = _SetsWanted(sets, kept, parameters, sizes if combination.small_sample else None, n)
    if weighted:
        sums = adding.for_weighting(support, parameters, sets)
    else:
        sums = adding.within_sets(sets, len(support.subjects), kept)
    answers = [(lines, _estimator(lines, sums, question, weighted)) for lines in (combination.alone, stacked) if lines]
    lines, estimator = min(answers, key=lambda answer: _distance(answer[0], answer[1], question, stacked))
    if all(len(members) == 1 for members in sets):
        lines, estimator = answers[0]
    has_root = [any(block not in combination.rootless for block in members) for members in sets]
    in_sets = np.array([support.nonzero[list(members)].sum(axis=0) for members in sets])
    single = adding.fewest_subjects(in_sets, parameters)[:, kept].ravel() == 1
    found = _inference(lines, estimator, question).only(np.repeat(has_root, kept.sum()))
    return replace(found.only(~single), theta=found.theta)


def _estimator(lines: Stacked, sums: Adding, question: _SetsWanted, weighted: bool) -> Estimator:
    size = len(question.sets) * int(question.kept.sum())
    mapping = sharing(question.sets, len(sums.sums), question.kept)[:, :size]
    moments = sums.moments(replace(lines.moments, A=by_block(lines.moments.A) @ mapping))
    return (Estimator.weighted if weighted else Estimator.unweighted)(moments, sums)


def _distance(lines: Stacked, estimator: Estimator, question: _SetsWanted, yardstick: Stacked) -> float:
    """From the points where the lines were drawn to the estimates, in standard deviations of the moments."""
    kept, blocks = question.kept, np.concatenate([list(members) for members in question.sets])
    thetas = np.zeros((len(question.sets), len(kept)))
    thetas[:, kept] = estimator.minimum.theta.reshape(len(thetas), -1)
    moved = lines.distance(np.repeat(thetas, [len(members) for members in question.sets], axis=0), blocks)
    variances = yardstick.moments.V.diagonal().reshape(-1, len(kept))[blocks]
    return float(np.sum(moved[variances > 0] ** 2 / variances[variances > 0]))


def _inference(lines: Stacked, estimator: Estimator, question: _SetsWanted) -> Inference:
    """The jackknife for the influential subjects, and its average effect for the others."""
    minimum, weights, sums = estimator.minimum, estimator.weights, estimator.adding
    covariance = weights @ sums(sums(lines.moments.V).T) @ weights.T
    if question.sizes is None:
        return Inference.asymptotic(minimum.theta, covariance).only(minimum.estimable)
    u, p = sums(lines.influential.scores.T), int(question.kept.sum())
    plain, leverage = weights @ u, estimator.leverage(u)
    sizes, n_others = np.repeat(question.sizes, p), question.n_subjects - len(leverage)
    has_share = np.bincount(lines.influential.deletions.subjects, minlength=len(leverage)) > 0
    influences, shares = _without_own_shares(plain, lines, estimator, question)
    share_of_others = np.repeat(
        np.maximum(p - shares.sum(axis=1), 0) / np.maximum(question.sizes - np.count_nonzero(shares, axis=1), 1), p
    )
    influences *= jackknife.inflation(leverage) * jackknife.factors(has_share, sizes[:, None], share_of_others[:, None])
    shift = plain @ (jackknife.inflation(leverage) - 1) + estimator.overidentifying * weights @ sums(lines.pull)
    of_others = np.zeros_like(covariance)
    if n_others:
        scale = jackknife.factors(False, sizes, share_of_others) * jackknife.inflation(
            (estimator.overidentifying - leverage.sum()) / n_others
        )
        of_others = (covariance - plain @ plain.T) * np.outer(scale, scale)
    design = Subjects(question.n_subjects, most_df=np.maximum(sizes - estimator.overidentifying - 1, 1))
    summed = InfluenceSums(Subjects(len(leverage)).sums(influences.T).squares + of_others, visible={0: [influences.T]})
    return design.inference(minimum.theta + shift, summed).only(minimum.estimable)


def _without_own_shares(
    plain: Array, lines: Stacked, estimator: Estimator, question: _SetsWanted
) -> tuple[Array, Array]:
    """inv(I − L Aᵢ) dᵢ, and each subject's share of each set. What L Aᵢ has between sets averages to zero."""
    kept, parameters, whole = question.kept, question.parameters, lines.influential.deletions
    basis, p = parameters.shared_basis[np.ix_(kept, kept)], int(kept.sum())
    right = whole.right @ csr_array(scipy.linalg.block_diag(parameters.to_working[:, kept] @ basis, 1))
    moments = np.arange(len(lines.total)).reshape(len(estimator.adding.sums), -1)
    moved, shares = np.empty_like(plain), []
    for at, members in enumerate(question.sets):
        rows = slice(at * p, (at + 1) * p)
        deletions = Deletions.of(whole.subjects, whole.left[:, moments[list(members)].ravel()], right)
        weights = np.linalg.solve(basis, estimator.weights[rows])
        weights = np.hstack([estimator.adding.of_block(weights, block) for block in members])
        moved[rows] = basis @ jackknife.after_deletion(np.linalg.solve(basis, plain[rows]).T, weights, deletions).T
        shares.append(deletions.traces(with_zeros(weights, below=1), plain.shape[1]))
    return moved, np.array(shares)


def of_groups(combination: Combination, parameters: Parameters, sets: Sets, kept: Array) -> Partial:
    """Sets hold positions in `group_moments`. Groups are independent, so each set is solved by itself."""
    objectives, restriction = group_objectives(combination), np.eye(len(kept))[:, kept]
    tests = [reduce(add, (objectives[at] for at in members)).restricted(restriction).minimise() for members in sets]
    indices = np.array(list(combination.group_moments))
    parts = [_of_some_groups(combination, parameters, indices[list(members)], kept) for members in sets]
    estimate = Inference(
        theta=np.concatenate([part.theta for part in parts]),
        covariance=scipy.linalg.block_diag(*(part.covariance for part in parts)),
        df=np.concatenate([part.df for part in parts]),
    )
    if combination.small_sample:
        influences = scipy.linalg.block_diag(*(part.influences for part in parts))
        estimate = replace(
            estimate, influences=influences, most_df=np.hstack([np.asarray(part.most_df) for part in parts])
        )
    objective, df = sum(test.objective for test in tests), sum(test.df for test in tests)
    return Partial(estimate, objective, df, sharing(sets, len(indices), kept))


def _of_some_groups(combination: Combination, parameters: Parameters, groups: Array, kept: Array) -> Inference:
    moments = reduce(add, (combination.group_moments[group] for group in groups))
    n, none = sum(combination.group_sizes[group] for group in groups), np.zeros(len(moments.b))
    influential = combination.in_groups.of_groups(groups)
    # A run that does not identify every coefficient has fewer equations than coefficients.
    sums = Adding.of(np.arange(len(moments.b))[None])
    estimator = Estimator.weighted(replace(moments, A=moments.A[:, kept]), sums)
    question = _SetsWanted([[0]], kept, parameters, np.array([n]) if combination.small_sample else None, n)
    found = _inference(Stacked(moments, total=none, influential=influential, pull=none), estimator, question)
    if found.influences is None:
        return found
    noisy_weights = jackknife.inflation(combination.overidentifying / combination.n_clusters)
    return replace(found, covariance=found.covariance * noisy_weights**2, influences=found.influences * noisy_weights)


def reweighted(combination: Combination, parameters: Parameters, weight: Array) -> Inference:
    """GMM with the user's weight matrix on the stacked moments of the user's own columns."""
    lines, p, n = stacked_of(combination), len(parameters.names), combination.n_clusters
    size = len(lines.total)
    if weight.shape != (size, size) or not np.isfinite(weight).all():
        raise InputError(f"The weight matrix must be {size} x {size} (blocks x coefficients) and finite.")
    scale = np.sqrt(np.abs(np.diag(weight)))
    scale[scale == 0] = 1
    unit = weight / np.outer(scale, scale)
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if np.abs(unit - unit.T).max() > _ASYMMETRY or values[0] < -_NEGATIVE * max(values[-1], 1):
        raise InputError("The weight matrix must be symmetric and positive semi-definite.")
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * scale @ from_working(parameters.shared_basis, size // p)
    white = root @ np.column_stack([lines.moments.A, lines.moments.b])
    estimator = Estimator(Adding.nothing(size // p, p), FixedRoot(root), white, Quadratic(white, size).minimise(), 0)
    sizes = np.array([n]) if combination.small_sample else None
    estimate = _inference(
        lines, estimator, _SetsWanted([range(size // p)], np.ones(p, dtype=bool), parameters, sizes, n)
    )
    if np.isnan(estimate.theta).any():
        raise InputError("This weight matrix leaves some coefficient without a moment. Give more of them weight.")
    return estimate


def from_working(basis: Array, n_blocks: int) -> Array:
    """The matrix that turns stacked working moments into those of the formula's columns."""
    return np.kron(np.eye(n_blocks), np.linalg.inv(basis).T)


def stacked_of(combination: Combination) -> Stacked:
    if combination.stacked is None:
        raise InputError("This run has too many moments for its blocks to be compared. Use fewer blocks.")
    return combination.stacked
