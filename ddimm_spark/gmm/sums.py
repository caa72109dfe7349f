"""The reduce step: each group's cells become sums of A, b and V, which add up over groups in any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.gmm.summary import Summary

MOST_MOMENTS = 5000  # for which V is formed, at 200 MB


class RawMoments(NamedTuple):
    """Moments whose V is that of scores which have not been centred."""

    moments: Moments
    total: Array  # of the scores

    def centred(self, n: int) -> Moments:
        return replace(self.moments, V=self.moments.V - np.outer(self.total, self.total) / n)

    def __reduce__(self) -> tuple[Any, ...]:
        # V is the largest thing that the driver collects, and it is symmetric.
        lower = np.tri(len(self.total), dtype=bool)
        return _from_triangle, (replace(self.moments, V=self.moments.V[lower]), self.total)


def _from_triangle(moments: Moments, total: Array) -> RawMoments:
    lower = np.tri(len(total), dtype=bool)
    v = np.empty((len(total), len(total)))
    v[lower] = v.T[lower] = moments.V
    return RawMoments(replace(moments, V=v), total)


class MomentSums(NamedTuple):
    n_subjects: int
    sizes: dict[int, int]  # of the groups; in clusters, where there are such
    with_events: Array  # the number of those with an event, and of those with a non-event
    cells: list[Summary]
    added: RawMoments
    stacked: RawMoments | None
    alone: RawMoments | None
    rooted: set[int]  # the blocks that have a root of their own
    n_deletions: int  # rows of them, in all the cells
    by_block: Quadratic | None = None  # for a rule that weights each group by itself
    unweighted: set[int] | None = None  # the coefficients to which some group could not give weights

    @property
    def n_clusters(self) -> int:
        return sum(self.sizes.values())


def sum_moments(group: Group, stacks: bool, with_alone: bool) -> MomentSums:
    """Give one group's part of the sums. Only if it `stacks` them are the blocks' moments also kept apart."""
    stacked = alone = None
    if stacks and group.n_blocks * group.p <= MOST_MOMENTS:
        stacked = RawMoments(*group.moments(added=False))
        alone = RawMoments(*group.alone().moments(added=False)) if with_alone else None
    return MomentSums(
        n_subjects=len(group.subject_ids),
        sizes={group.index: len(group.subjects)},
        with_events=group.with_events(),
        cells=[cell.summary for cell in group.cells],
        added=stacked if stacked is not None and group.n_blocks == 1 else RawMoments(*group.moments(added=True)),
        stacked=stacked,
        alone=alone,
        rooted={cell.summary.block for cell in group.alone().cells if cell.summary.point != "borrowed"},
        n_deletions=sum(len(cell.deletions) for cell in group.cells),
    )


def moments_of_whole(summary: Summary, n_deletions: int, stacks: bool) -> MomentSums:
    """Give the sums of one block and one group, which are in their summary already."""
    moments = RawMoments(Moments(summary.A, summary.b, summary.V), total=summary.b - summary.A @ summary.theta)
    return MomentSums(
        n_subjects=summary.n_subjects,
        sizes={0: summary.n_clusters},
        with_events=summary.with_events,
        cells=[summary],
        added=moments,
        stacked=moments if stacks and len(summary.b) <= MOST_MOMENTS else None,
        alone=None,
        rooted=set() if summary.point == "borrowed" else {0},
        n_deletions=n_deletions,
    )


def n_centres(cells: Sequence[Summary]) -> int:
    """How many means the scores were centred on: one for each group at its own roots, or else one in all."""
    return max(len({cell.group for cell in cells if cell.point == "own"}), 1)


@dataclass(frozen=True)
class Influential:
    """Everyone in a small sample; in a large one, the few subjects with a visible share of something. No ids."""

    groups: Array
    scores: Array  # subjects x moments, centred
    deletions: Deletions  # from the working theta and a one to the moments, for those whose Aᵢ is at hand

    @classmethod
    def nobody(cls, n_moments: int, p: int) -> Influential:
        return cls(np.zeros(0), np.zeros((0, n_moments)), Deletions.none(n_moments, p + 1))

    @classmethod
    def joined(cls, parts: Sequence[Influential]) -> Influential:
        return cls(
            groups=np.concatenate([part.groups for part in parts]),
            scores=np.concatenate([part.scores for part in parts]),
            deletions=Deletions.in_turn([part.deletions for part in parts], [len(part.groups) for part in parts]),
        )

    def of_groups(self, groups: Array) -> Influential:
        kept = np.flatnonzero(np.isin(self.groups, groups))
        return Influential(self.groups[kept], self.scores[kept], self.deletions.of_chosen(kept, len(self.groups)))


@dataclass(frozen=True)
class Stacked:
    moments: Moments  # V is centred
    total: Array  # of the scores, before centring
    influential: Influential
    pull: Array  # Σ uᵢ hᵢ / (1 − hᵢ) for the other subjects, divided by the number of over-identifying moments

    def distance(self, thetas: Array, blocks: Array) -> Array:
        """How far each moment of these blocks moves between the point of its evaluation and the block's theta."""
        p = thetas.shape[1]
        at_point = (self.moments.b - self.total).reshape(-1, p)[blocks]
        return at_point - np.einsum("jkl,jl->jk", self.moments.A.reshape(-1, p, p)[blocks], thetas)
