"""Which of the blocks' moments are added up before they are weighted.

`average` adds them all. `pooled` adds only those that too few subjects carry: such a moment can look all but
exact, take all the weight, and drag every other coefficient with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.support import FEW, BlockSupport

LEFT_OUT = -1
_COMMON = 1 / 3  # what this share of the subjects carry is not rare, however few they are


@dataclass(frozen=True)
class Adding:
    """Each block's moments are multiplied by `change`, and then moment k of block j goes into sum `sums[j, k]`."""

    sums: Array
    change: Array
    joins_neighbours: bool = False  # whether another order of the blocks would give other sums

    @classmethod
    def of(cls, labels: Array, change: Array | None = None) -> Adding:
        """Add up the moments that have equal labels."""
        used = labels != LEFT_OUT
        sums = np.full(labels.shape, LEFT_OUT)
        sums[used] = np.unique(labels[used], return_inverse=True)[1]
        return cls(sums, np.eye(labels.shape[1]) if change is None else change)

    @classmethod
    def nothing(cls, n_blocks: int, p: int) -> Adding:
        return cls.of(np.arange(n_blocks * p).reshape(n_blocks, p))

    @classmethod
    def everything(cls, n_blocks: int, p: int) -> Adding:
        return cls.of(np.tile(np.arange(p), (n_blocks, 1)))

    @property
    def count(self) -> int:
        return int(self.sums.max()) + 1

    def __call__(self, stacked: Array) -> Array:
        """Add up an array that has the blocks' moments stacked on its first axis."""
        if np.array_equal(self.sums.ravel(), np.arange(self.sums.size)):
            return stacked
        added = np.zeros((self.count + 1, *stacked.shape[1:]))  # the last row takes what is left out
        for sums, block in zip(self.sums, np.split(stacked, len(self.sums)), strict=True):
            added[sums] += self.change @ block
        return added[:-1]

    def moments(self, stacked: Moments) -> Moments:
        return Moments(self(stacked.A), self(stacked.b), self(self(stacked.V).T))

    def of_block(self, weights: Array, block: int) -> Array:
        """Weights on the sums, as weights on one block's moments."""
        sums = self.sums[block]
        return np.where(sums == LEFT_OUT, 0, weights[:, sums]) @ self.change

    def of_blocks(self, weights: Array) -> Array:
        """Give weights on the sums as weights on all the blocks' moments, stacked."""
        return np.hstack([self.of_block(weights, block) for block in range(len(self.sums))])

    def tied(self, by_block: Array) -> Array:
        """Add up the columns of the blocks' own thetas, so that blocks share a coefficient whose moments they share."""
        if self.count == self.sums.size:
            return by_block
        _, first, which = np.unique(self.sums, return_index=True, return_inverse=True)
        tied = np.zeros(by_block.shape[::-1])
        np.add.at(tied, first[which.ravel()], by_block.T)
        return tied.T

    @property
    def shortened(self) -> Array:
        """Marks the coefficients that have fewer sums than there are blocks."""
        return np.array([len(np.unique(column)) < len(column) for column in self.sums.T])


def within_sets(sets: Sequence[Sequence[int]], n_blocks: int, kept: Array) -> Adding:
    """Give each set of blocks one sum for each kept coefficient."""
    labels = np.full((n_blocks, len(kept)), LEFT_OUT)
    p = len(kept)
    for at, members in enumerate(sets):
        labels[list(members)] = np.where(kept, at * p + np.arange(p), LEFT_OUT)
    return Adding.of(labels)


def for_weighting(support: BlockSupport, parameters: Parameters, sets: Sequence[Sequence[int]]) -> Adding:
    """Within each set of blocks, add up just enough for every sum to have a variance that can be estimated.

    An indicator marks the subjects of a column, or of a reference level. A sum is named by its first block.
    """
    (n_blocks, n_indicators), p = support.nonzero.shape, len(parameters.names)
    first_blocks = np.full((n_blocks, n_indicators), LEFT_OUT)
    joins_neighbours = False
    for members in map(sorted, sets):
        for indicator in range(n_indicators):
            first_blocks[members, indicator] = members
            sums = _blocks_to_add(support, members, indicator, p)
            joins_neighbours |= 1 < len(sums) < sum(map(len, sums))
            for added in sums:
                first_blocks[added, indicator] = added[0]
    joins_another = (first_blocks != np.arange(n_blocks)[:, None]) & (first_blocks != LEFT_OUT)
    change, indicator_of = _moments_of_indicators(joins_another.any(axis=0), parameters)
    first_blocks = first_blocks[:, indicator_of]
    labels = np.where(first_blocks == LEFT_OUT, LEFT_OUT, first_blocks * p + np.arange(p))
    return replace(Adding.of(labels, change), joins_neighbours=joins_neighbours)


def _blocks_to_add(support: BlockSupport, members: list[int], indicator: int, p: int) -> list[list[int]]:
    """The blocks in which this indicator is present, in lists that each make one sum.

    A sum takes in one block after another until it has FEW events for the indicator, and FEW for each
    coefficient in all. What few subjects carry anywhere gets a single sum, since the same few are in every block.
    """
    nonzero = support.nonzero[:, indicator]
    common = _COMMON * support.subjects[members].max()
    present = [block for block in members if nonzero[block] > 0]
    if present and nonzero[present].max() < min(FEW * len(present), common):
        return [present]
    sums: list[list[int]] = []
    unfinished, events, subjects = [], 0, 0
    for block in present:
        unfinished.append(block)
        events += support.events[block, indicator]
        subjects += support.event_subjects[block]
        if events >= FEW and subjects >= min(FEW * p, common):
            sums.append(unfinished)
            unfinished, events, subjects = [], 0, 0
    if sums:
        sums[-1] += unfinished
    elif unfinished:
        sums.append(unfinished)
    return sums


def _moments_of_indicators(is_added: Array, parameters: Parameters) -> tuple[Array, Array]:
    """The matrix that turns a block's p working moments into those to be added, and the indicator behind each.

    A moment that is added must be that of the user's own column, which only its few subjects carry. A reference level
    has no column, so its moment takes the place of another of its term.
    """
    p = len(parameters.names)
    indicators = parameters.indicators[parameters.mask].T
    change = np.where(is_added[:p, None], indicators[:p], np.eye(p))
    indicator_of = np.arange(p)
    for at, reference in enumerate(parameters.references, start=p):
        free = reference.columns[~is_added[indicator_of[reference.columns]]]
        if is_added[at] and len(free):
            column = free[np.argmax(np.abs(indicators[at, free]).round(6))]
            change[column], indicator_of[column] = indicators[at], at
    return change, indicator_of
