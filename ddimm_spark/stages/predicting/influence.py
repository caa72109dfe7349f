"""The subjects who matter most. Each task sends only its own few to the driver."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.inference.combination import influence_tasks
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.influence import Influences, InfluenceTask
from ddimm_spark.responses.frame import Frame, factorise, label
from ddimm_spark.responses.hashing import keys
from ddimm_spark.stages.combine import ScoredGroups


@dataclass(frozen=True)
class MostInfluential:
    """The subjects that matter most, largest first. A sum of two keeps the largest of them all."""

    most: int
    subjects: Array  # their ids, or the keys of their clusters
    distances: Array
    changes: Array  # the estimate less that without them

    def __add__(self, other: MostInfluential) -> MostInfluential:
        parts = ((self.subjects, other.subjects), (self.distances, other.distances), (self.changes, other.changes))
        return MostInfluential(self.most, *map(np.concatenate, parts)).largest()

    def largest(self) -> MostInfluential:
        rows = np.lexsort([self.subjects, -self.distances])[: self.most]
        return MostInfluential(self.most, self.subjects[rows], self.distances[rows], self.changes[rows])


def most_influential(scores: ScoredGroups, estimate: Inference, shown: Array, most: int) -> MostInfluential:
    """Find the largest Cook's distances, e' inv(C) e / p over the `shown` parameters.

    e is the jackknife's change in those parameters without one subject, and C is their covariance.
    """
    setting = scores.setting._replace(small_sample=True)
    task = influence_tasks(scores.moments, scores.total, setting.choose(scores.moments), setting, survey=None)[0]
    whitener = Whitener(np.nan_to_num(estimate.covariance[np.ix_(shown, shown)]))
    return scores.total(partial(_of_group, task, shown, whitener, most))


def _of_group(task: InfluenceTask, shown: Array, whitener: Whitener, most: int, group: Group) -> MostInfluential:
    influences = Influences(group, task)
    factors = np.ones(influences.n)
    factors[influences.deleted] = influences.factors[influences.deleted]  # these belong to the covariance alone

    def of_some(rows: slice, some: Array) -> MostInfluential:
        changes = some / factors[rows, None]
        distances = np.sum(whitener(changes[:, shown].T) ** 2, axis=0) / max(len(whitener.kept), 1)
        return MostInfluential(most, group.subjects[rows], distances, changes).largest()

    return reduce(add, (of_some(rows, some) for rows, some in influences.each()))


def labels_of(column: str, wanted: Collection[int], frame: Frame, _weights: Array) -> set[tuple[int, Any]]:
    """Find the clusters that have these keys, which are all that the scores hold of them."""
    values = factorise(frame[column])
    own, firsts = np.unique(keys(frame[column]).astype(np.int64), return_index=True)
    return {
        (int(key), label(values.values[values.codes[row]]))
        for key, row in zip(own, firsts, strict=True)
        if key in wanted
    }
