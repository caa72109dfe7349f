"""Where the fit test's disagreement lies: between blocks or groups, in which coefficient, in which block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.gmm import adding
from ddimm_spark.gmm.adding import Adding
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.gmm.rules import PAPER
from ddimm_spark.gmm.support import BlockSupport
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.partitions import group_objectives, of_sets, stacked_of

Objective = tuple[float, int]  # its least value, and its degrees of freedom


def split(combination: Combination, parameters: Parameters, blocks: Sequence[str]) -> Iterator[tuple[str, str, Test]]:
    """Give rows of (kind, name, test). All but a block's compare the objective with and without a restriction."""
    across = reduce(add, group_objectives(combination)).minimise()
    groups = (across.objective, across.df)
    rows = [("between", "groups", difference(groups, (0.0, 0), None))]
    if (objective := combination.by_block) is not None and len(blocks) > 1:
        p = len(parameters.names)
        sample = combination.sample
        whole = _least(objective.restricted(np.tile(np.eye(p), (len(blocks), 1))))
        # The paper's objective holds the disagreement between groups too; the pooled one does not.
        by_group = combination.rule == PAPER
        rows.insert(0, ("between", "blocks", difference(whole, groups if by_group else (0.0, 0), sample)))
        tests = _of_each_group(objective, p) if by_group else _pooled(combination, parameters)
        for name, test in zip(parameters.names, tests, strict=True):
            rows.append(("coefficient", name, difference(*test, sample)))
        each = [[block] for block in range(len(blocks))]
        own = of_sets(combination, parameters, each, np.ones(p, dtype=bool), weighted=False)
        rows += [("block", name, _against_the_others(own, at, p)) for at, name in enumerate(blocks)]
    return ((kind, name, test) for kind, name, test in rows if test is not None)


def _against_the_others(own: Inference, block: int, p: int) -> Test | None:
    """Test a block's own estimates against the plain mean of those of the other blocks that have them.

    Their efficient estimate would not do: where they disagree among themselves, it can lie anywhere.
    """
    is_known = ~np.isnan(own.df).reshape(-1, p)
    of_others = is_known & (np.arange(len(is_known)) != block)[:, None]
    tested = np.flatnonzero(is_known[block] & of_others.any(axis=0))
    if not len(tested):
        return None
    weights = of_others / -np.maximum(of_others.sum(axis=0), 1)
    weights[block] = 1
    contrasts = weights.T[:, :, None] * np.eye(p)[:, None, :]
    test = own.contrast(contrasts[tested].reshape(len(tested), -1)).joint_test()
    return None if np.isnan(test.p_value) else test


def _least(objective: Quadratic) -> Objective:
    minimum = objective.minimise()
    return minimum.objective, minimum.df


def _rise(estimates: Array, covariance: Array) -> Objective:
    """Give the objective's rise when the blocks share one coefficient, and all the others stay free.

    Freeing only that one would not do: it would soak up any other's differences, the intercept's above all.
    """
    return _least(Quadratic.of(Moments(np.ones((len(estimates), 1)), estimates, covariance)))


def _of_each_group(by_block: Quadratic, p: int) -> Iterator[tuple[Objective, Objective]]:
    """Give for each coefficient the objective with it common to the blocks, and with none."""
    free = by_block.minimise()
    for coefficient in range(p):
        known = np.flatnonzero(free.estimable & (np.arange(len(free.theta)) % p == coefficient))
        rise, df = _rise(free.theta[known], free.root[known] @ free.root[known].T)
        yield (free.objective + rise, free.df + df), (free.objective, free.df)


def _pooled(combination: Combination, parameters: Parameters) -> Iterator[tuple[Objective, Objective]]:
    """Give each coefficient's objectives from each block's own equations, in which all the others are free.

    Blocks whose moments for the tested coefficient are added up count as one, each by its information.
    """
    moments = stacked_of(combination).moments
    p = len(parameters.names)
    n_blocks = len(moments.b) // p
    sums = adding.for_weighting(BlockSupport.of(combination.cells, n_blocks), parameters, [range(n_blocks)]).sums
    own = [_alone(moments, slice(block * p, (block + 1) * p)) for block in range(n_blocks)]
    variance = moments.V.reshape(n_blocks, p, n_blocks, p)
    for at in range(p):
        weights = np.array([one.weights[at] for one in own])
        known = np.flatnonzero([one.minimum.estimable[at] for one in own] & (sums[:, at] != adding.LEFT_OUT))
        information = 1 / np.abs(weights[known] @ parameters.shared_basis[at])
        together = (np.unique(sums[known, at])[:, None] == sums[known, at]) * information
        together /= together.sum(axis=1, keepdims=True)
        covariance = np.einsum("jk,jklm,lm->jl", weights, variance, weights, optimize=True)[np.ix_(known, known)]
        estimates = np.array([one.minimum.theta[at] for one in own])[known]
        yield _rise(together @ estimates, together @ covariance @ together.T), (0.0, 0)


def _alone(moments: Moments, rows: slice) -> Estimator:
    own = Moments(moments.A[rows], moments.b[rows], moments.V[rows, rows])
    return Estimator.unweighted(own, Adding.nothing(1, len(own.b)))
