"""Where the fit test's disagreement lies: between blocks or groups, in which coefficient, in which block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np

from ddimm_spark.gmm.combination import Combination
from ddimm_spark.gmm.comparisons.partitions import group_objectives
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.moments import Minimum, Moments, Quadratic

Objective = tuple[float, int]  # its least value, and its degrees of freedom


def split(combination: Combination, names: Sequence[str], blocks: Sequence[str]) -> Iterator[tuple[str, str, Test]]:
    """Rows of (kind, name, test). Each compares the objective with and without a restriction."""
    across = reduce(add, group_objectives(combination)).minimise()
    groups = (across.objective, across.df)
    found = [("between", "groups", difference(groups, (0.0, 0), None))]
    if (objective := combination.by_block) is not None and len(blocks) > 1:
        p, sample = len(names), combination.sample
        common = objective.restricted(np.tile(np.eye(p), (len(blocks), 1)))
        whole, free = _least(common), objective.minimise()
        # The paper's objective holds the disagreement between groups too; the pooled one does not.
        found.insert(
            0,
            (
                "between",
                "blocks",
                difference(whole, groups if combination.rule.weights_each_group else (0.0, 0), sample),
            ),
        )
        for at, name in enumerate(names):
            found.append(("coefficient", name, difference(_tied(free, at, p), (free.objective, free.df), sample)))
        for at, name in enumerate(blocks):
            apart = Quadratic(np.hstack([objective.rows[:, at * p : (at + 1) * p], common.rows]), common.n_moments)
            found.append(("block", name, difference(whole, _least(apart), sample)))
    return ((kind, name, test) for kind, name, test in found if test is not None)


def _least(objective: Quadratic) -> Objective:
    minimum = objective.minimise()
    return minimum.objective, minimum.df


def _tied(free: Minimum, coefficient: int, p: int) -> Objective:
    """The objective with one coefficient common to the blocks that identify it, and all the others free.

    Freeing only that one would not do: it would soak up any other's differences, the intercept's above all.
    """
    known = np.flatnonzero(free.estimable & (np.arange(len(free.theta)) % p == coefficient))
    root = free.root[known]
    rise, df = _least(Quadratic.of(Moments(np.ones((len(known), 1)), free.theta[known], root @ root.T)))
    return free.objective + rise, free.df + df
