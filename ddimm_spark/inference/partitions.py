"""Other ways to share theta, from the stored moments alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array, with_zeros
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.matrices import generalised_inverse, units_of
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import InputError
from ddimm_spark.gmm import adding
from ddimm_spark.gmm.adding import Adding
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import FixedRoot, Minimum, Moments, Quadratic, Whitener, by_block
from ddimm_spark.gmm.rules import PAPER
from ddimm_spark.gmm.sums import Stacked
from ddimm_spark.gmm.support import BlockSupport
from ddimm_spark.inference import jackknife
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.designs import InfluenceSums, Subjects
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.freedom import degrees_of_freedom
from ddimm_spark.inference.shares import Shares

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
        objective = Quadratic.of(_for_weighting(moments, combination.estimate))
        n = combination.group_sizes[index]
        shrink = max(n - objective.n_moments - 2, 0) / n if combination.small_sample else 1.0
        objectives.append(Quadratic(objective.rows * np.sqrt(shrink), objective.n_moments if shrink else 0))
    return objectives


def _for_weighting(moments: Moments, estimate: Inference) -> Moments:
    """Give a variance to the directions L that single subjects carry alone, where V has only rounding.

    That would take all the weight, so (A L)(A L)' is added to V, with L about a standard error long. Its length has no
    effect on the least value of an objective, so long as θ is free along L.
    """
    if estimate.shares is None:
        return moments
    dispersions = np.nan_to_num(estimate.sandwich.diagonal()) / (np.abs(estimate.shares.whole.diagonal()) + TINY)
    of_lone = moments.A @ estimate.shares.lone * np.sqrt(np.abs(dispersions).max())
    return replace(moments, V=moments.V + of_lone @ of_lone.T)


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
    sizes: Array  # each set's subjects
    n_subjects: int
    is_corrected: bool


def of_blocks(combination: Combination, parameters: Parameters, sets: Sets, kept: Array) -> Partial:
    """Solve for sets of blocks. Under `average` that needs no weights, so it is done even with no objective."""
    mapping = sharing(sets, len(stacked_of(combination).total) // len(kept), kept)
    minimum = None if combination.by_block is None else combination.by_block.restricted(mapping).minimise()
    if combination.rule == PAPER and minimum is not None:
        size = len(sets) * int(kept.sum())
        estimate = Inference.with_df(minimum.theta[:size], minimum.covariance[:size, :size])
        estimate = estimate.only(minimum.estimable[:size])
    else:
        estimate = of_sets(combination, parameters, sets, kept, weighted=not combination.rule.adds_blocks)
    return Partial(estimate, *((np.nan, 0) if minimum is None else (minimum.objective, minimum.df)), mapping)


def by_bic(combination: Combination, kept: Array) -> list[list[int]]:
    """Begin with a set for each block, and join the two nearest until one is left. Give the sets of the least BIC.

    Two sets are as far apart as joining them would raise the objective: the Wald statistic of their difference.
    """
    if combination.by_block is None:
        raise InputError("This fit has no objective by which to choose sets. Name --blocks, and few enough to weight.")
    n_blocks = len(stacked_of(combination).total) // len(kept)
    sets = [[block] for block in range(n_blocks)]
    candidates = []
    while True:
        minimum = combination.by_block.restricted(sharing(sets, n_blocks, kept)).minimise()
        candidates.append((minimum.objective - minimum.df * np.log(combination.n_clusters), len(sets), sets))
        if len(sets) == 1:
            return min(candidates)[2]
        a, b = min(combinations(range(len(sets)), 2), key=partial(_apart, minimum, len(sets)))
        sets = sorted([sorted(sets[a] + sets[b]), *(one for at, one in enumerate(sets) if at not in (a, b))])


def _apart(minimum: Minimum, n_sets: int, pair: tuple[int, int]) -> float:
    a, b = np.arange(len(minimum.theta)).reshape(n_sets, -1)[list(pair)]
    in_both = minimum.estimable[a] & minimum.estimable[b]
    root = (minimum.root[a] - minimum.root[b])[in_both]
    white = Whitener(root @ root.T)((minimum.theta[a] - minimum.theta[b])[in_both])
    return float(white @ white)


def of_sets(combination: Combination, parameters: Parameters, sets: Sets, kept: Array, weighted: bool) -> Inference:
    """Each set's estimates, with their joint covariance, from the lines that were drawn nearest to them."""
    stacked = stacked_of(combination)
    n = combination.n_clusters
    support = BlockSupport.of(combination.cells, len(stacked.total) // len(kept))
    sizes = np.array([min(support.subjects[list(members)].sum(), n) for members in sets])
    question = _SetsWanted(sets, kept, parameters, sizes, n, combination.small_sample)
    if any(support.has_lone_subject(members) for members in sets):
        weighted = False  # that subject's moment would take all the weight
    if weighted:
        sums = adding.for_weighting(support, parameters, sets)
    else:
        sums = adding.within_sets(sets, len(support.subjects), kept)
    answers = [(lines, _estimator(lines, sums, question, weighted)) for lines in (combination.alone, stacked) if lines]
    lines, estimator = min(answers, key=lambda answer: _distance(answer[0], answer[1], question, stacked))
    if all(len(members) == 1 for members in sets):
        lines, estimator = answers[0]
    has_root = [any(block not in combination.rootless for block in members) for members in sets]
    return _inference(lines, estimator, question).only(np.repeat(has_root, kept.sum()))


def _estimator(lines: Stacked, sums: Adding, question: _SetsWanted, weighted: bool) -> Estimator:
    size = len(question.sets) * int(question.kept.sum())
    mapping = sharing(question.sets, len(sums.sums), question.kept)[:, :size]
    moments = sums.moments(replace(lines.moments, A=by_block(lines.moments.A) @ mapping))
    return (Estimator.weighted if weighted else Estimator.unweighted)(moments, sums)


def _distance(lines: Stacked, estimator: Estimator, question: _SetsWanted, yardstick: Stacked) -> float:
    """How far the estimates are from where the lines were drawn, in standard deviations of the moments."""
    kept = question.kept
    blocks = np.concatenate([list(members) for members in question.sets])
    thetas = np.zeros((len(question.sets), len(kept)))
    thetas[:, kept] = estimator.minimum.theta.reshape(len(thetas), -1)
    moved = lines.distance(np.repeat(thetas, [len(members) for members in question.sets], axis=0), blocks)
    variances = yardstick.moments.V.diagonal().reshape(-1, len(kept))[blocks]
    return float(np.sum(moved[variances > 0] ** 2 / variances[variances > 0]))


def _inference(lines: Stacked, estimator: Estimator, question: _SetsWanted) -> Inference:
    """Take the jackknife for the subjects who matter, and its average effect for the others."""
    minimum, weights, sums = estimator.minimum, estimator.weights, estimator.adding
    covariance = weights @ sums(sums(lines.moments.V).T) @ weights.T
    p = int(question.kept.sum())
    sizes = np.repeat(question.sizes, p)
    in_sets = [_InSet.of(lines, members, question) for members in question.sets]
    most_df = np.maximum(sizes - estimator.overidentifying - 1, 1)
    most_df = np.minimum(
        most_df, np.concatenate([one.supported_df(size) for one, size in zip(in_sets, question.sizes, strict=True)])
    )
    design = Subjects(question.n_subjects, most_df, question.is_corrected)
    if not question.is_corrected:
        return design.inference(minimum.theta, InfluenceSums(covariance)).only(minimum.estimable)

    u = sums(lines.influential.scores.T)
    plain = weights @ u
    leverage = estimator.leverage(u)
    influences = np.empty_like(plain)
    shares = np.empty((len(in_sets), len(leverage)))
    for at, one in enumerate(in_sets):  # what L Aᵢ has between sets averages to zero
        rows = slice(at * p, (at + 1) * p)
        on_blocks = np.hstack([sums.of_block(weights[rows], block) for block in one.members])
        influences[rows] = jackknife.influences(plain[rows].T, on_blocks, one.deletions, one.basis, one.units).T
        inverse = with_zeros(np.linalg.solve(one.basis, on_blocks), below=1)
        shares[at] = one.deletions.traces(inverse, len(leverage))[OWN]
    has_share = np.bincount(lines.influential.deletions.subjects, minlength=len(leverage)) > 0
    n_without = np.maximum(question.sizes - np.count_nonzero(shares, axis=1), 1)
    share_of_others = np.repeat(np.maximum(p - shares.sum(axis=1), 0) / n_without, p)
    influences *= jackknife.inflation(leverage) * jackknife.factors(has_share, sizes[:, None], share_of_others[:, None])
    shift = plain @ (jackknife.inflation(leverage) - 1) + estimator.overidentifying * weights @ sums(lines.pull)
    squares = influences @ influences.T
    if n_others := question.n_subjects - len(leverage):
        their_leverage = (estimator.overidentifying - leverage.sum()) / n_others
        scale = jackknife.factors(False, sizes, share_of_others) * jackknife.inflation(their_leverage)
        squares += (covariance - plain @ plain.T) * np.outer(scale, scale)
    summed = InfluenceSums(squares, visible={0: [influences.T]})
    return design.inference(minimum.theta + shift, summed).only(minimum.estimable)


class _InSet(NamedTuple):
    """The sensitivity of one set of blocks to the coefficients that are kept."""

    members: list[int]
    deletions: Deletions  # with those blocks' moments stacked
    a: Array  # their sum, added over the blocks
    kept: Array  # marks on a block's moments
    basis: Array

    @classmethod
    def of(cls, lines: Stacked, members: Sequence[int], question: _SetsWanted) -> _InSet:
        kept, parameters = question.kept, question.parameters
        basis = parameters.shared_basis[np.ix_(kept, kept)]
        moments = np.arange(len(lines.total)).reshape(-1, min(len(kept), len(lines.total)))[list(members)]
        whole = lines.influential.deletions
        in_set = replace(whole, left=whole.left.columns(moments.ravel())).without_zeros()
        deletions = in_set.transformed(right=scipy.linalg.block_diag(parameters.to_working[:, kept] @ basis, 1))
        return cls(list(members), deletions, lines.moments.A[moments].sum(axis=0)[:, kept], kept, basis)

    @property
    def lacks_equations(self) -> bool:
        """Whether this is a run of format 3 that does not identify every coefficient."""
        return len(self.a) < len(self.kept)

    @property
    def units(self) -> Array:
        """The working coefficients' units, for the jackknife."""
        if self.lacks_equations:
            return np.ones(len(self.basis))
        return units_of(generalised_inverse(self.a[self.kept] @ self.basis).diagonal())

    def supported_df(self, n_subjects: int) -> Array:
        """Give what the subjects' shares allow each estimate, or zero."""
        p = len(self.basis)
        if self.lacks_equations:
            return np.full(p, np.inf)
        moments = Moments(self.a[self.kept], np.zeros(p), np.eye(p))
        weights = Estimator.unweighted(moments, Adding.nothing(1, p)).weights
        adding = np.tile(np.eye(len(self.kept))[self.kept], len(self.members))
        shares = Shares.of(self.deletions.transformed(left=adding), weights, self.basis, int(n_subjects))
        return np.nan_to_num(degrees_of_freedom(np.inf, shares.unevenness()), posinf=np.inf)


def of_groups(combination: Combination, parameters: Parameters, sets: Sets, kept: Array) -> Partial:
    """Solve for sets of places in `group_moments`. Groups are independent, so each set is solved by itself."""
    objectives = group_objectives(combination)
    restriction = np.eye(len(kept))[:, kept]
    tests = [reduce(add, (objectives[at] for at in members)).restricted(restriction).minimise() for members in sets]
    indices = np.array(list(combination.group_moments))
    parts = [_of_some_groups(combination, parameters, indices[list(members)], kept) for members in sets]
    estimate = Inference(
        theta=np.concatenate([part.theta for part in parts]),
        sandwich=scipy.linalg.block_diag(*(part.sandwich for part in parts)),
        most_df=np.concatenate([part.most_df for part in parts]),
        stated_df=parts[0].stated_df,
    )
    if combination.small_sample:
        estimate = replace(estimate, influences=scipy.linalg.block_diag(*(part.influences for part in parts)))
    objective, df = sum(test.objective for test in tests), sum(test.df for test in tests)
    return Partial(estimate, objective, df, sharing(sets, len(indices), kept))


def _of_some_groups(combination: Combination, parameters: Parameters, groups: Array, kept: Array) -> Inference:
    moments = reduce(add, (combination.group_moments[group] for group in groups))
    n = sum(combination.group_sizes[group] for group in groups)
    none = np.zeros(len(moments.b))
    influential = combination.in_groups.of_groups(groups)
    # A run that does not identify every coefficient has fewer equations than coefficients.
    sums = Adding.of(np.arange(len(moments.b))[None])
    solve = Estimator.unweighted if len(moments.b) == kept.sum() else Estimator.weighted
    estimator = solve(replace(_for_weighting(moments, combination.estimate), A=moments.A[:, kept]), sums)
    question = _SetsWanted([[0]], kept, parameters, np.array([n]), n, combination.small_sample)
    estimate = _inference(Stacked(moments, total=none, influential=influential, pull=none), estimator, question)
    if estimate.influences is None:
        return estimate
    noisy_weights = jackknife.inflation(combination.overidentifying / combination.n_clusters)
    return replace(
        estimate, sandwich=estimate.sandwich * noisy_weights**2, influences=estimate.influences * noisy_weights
    )


def reweighted(combination: Combination, parameters: Parameters, weight: Array) -> Inference:
    """GMM with the user's weight matrix on the stacked moments of the user's own columns."""
    lines = stacked_of(combination)
    p = len(parameters.names)
    n = combination.n_clusters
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
    estimator = Estimator.of(lines.moments, Adding.nothing(size // p, p), FixedRoot(root))
    everything = np.ones(p, dtype=bool)
    question = _SetsWanted([range(size // p)], everything, parameters, np.array([n]), n, combination.small_sample)
    estimate = _inference(lines, estimator, question)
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
