"""Where the fit test's disagreement lies: between blocks or groups, in which coefficient, in which block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np

from ddimm_spark.gmm.combination import Combination
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.moments import Quadratic
from ddimm_spark.gmm.partitions import group_objectives
from ddimm_spark.models.cell import Array


def split(combination: Combination, names: Sequence[str], blocks: Sequence[str]) -> Iterator[tuple[str, str, Test]]:
    """Rows of (kind, name, test). Each frees some coefficients and asks how much the objective falls."""
    p, found = len(names), []
    objectives = group_objectives(combination)
    across = reduce(add, objectives).minimise()
    between_groups = (across.objective, across.df)
    if (objective := combination.by_block) is not None:
        common = np.tile(np.eye(p), (len(blocks), 1))

        def freed(columns: Array) -> tuple[float, int]:
            a = objective.rows[:, :-1]
            minimum = Quadratic(
                np.column_stack([a @ common, a[:, columns], objective.rows[:, -1]]), objective.n_moments
            )
            return minimum.minimise()[2:4]

        index = np.arange(len(common)).reshape(len(blocks), p)
        whole, sample = freed(index[:0, 0]), combination.sample
        # The paper's objective holds the disagreement between groups too; the pooled one does not.
        rest = between_groups if combination.rule == "paper" else (0.0, 0)
        found.append(("between", "blocks", difference(whole, rest, sample)))
        found += [("coefficient", name, difference(whole, freed(index[:, c]), sample)) for c, name in enumerate(names)]
        found += [("block", name, difference(whole, freed(index[j]), sample)) for j, name in enumerate(blocks)]
    found.insert(1, ("between", "groups", difference(between_groups, (0.0, 0), None)))
    return ((kind, name, test) for kind, name, test in found if test is not None)
