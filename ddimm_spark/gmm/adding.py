"""Which of the blocks' moments are added up before they are weighted.

`average` adds them all. `pooled` adds only those that too few subjects carry: such a moment can look all but
exact, take all the weight, and drag every other coefficient with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.summary import Summary
from ddimm_spark.gmm.cells.support import FEW
from ddimm_spark.gmm.moments import Moments

LEFT_OUT = -1
_COMMON = 1 / 3  # what this share of the subjects carry is not rare, however few they are


@dataclass(frozen=True)
class Adding:
    """Each block's moments are multiplied by `change`, and then moment k of block j goes into sum `sums[j, k]`."""

    sums: Array
    change: Array

    @classmethod
    def of(cls, labels: Array, change: Array | None = None) -> Adding:
        """From any labels that are equal for the moments of one sum."""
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
        """For an array with the blocks' moments stacked on its first axis."""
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

    def tied(self, by_block: Array) -> Array:
        """For columns that give each block a theta of its own: blocks share a coefficient whose moments they share."""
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


class BlockSupport(NamedTuple):
    """The cells' `Support`, added up in each block."""

    subjects: Array
    event_subjects: Array
    nonzero: Array
    events: Array

    @classmethod
    def of(cls, cells: Sequence[Summary], n_blocks: int) -> BlockSupport:
        def added(values: Sequence[Array | int]) -> Array:
            total = np.zeros((n_blocks, *np.shape(values[0])))
            np.add.at(total, [cell.block for cell in cells], np.array(values))
            return total

        return cls(
            subjects=added([cell.n_subjects for cell in cells]),
            event_subjects=added([cell.event_subjects for cell in cells]),
            nonzero=added([cell.nonzero for cell in cells]),
            events=added([cell.events for cell in cells]),
        )


def fewest_subjects(nonzero: Array, parameters: Parameters) -> Array:
    """For each shared coefficient its own count, or that of its term's reference level if that is present and less."""
    p = len(parameters.names)
    fewest = nonzero[..., :p].copy()
    for at, reference in enumerate(parameters.references, start=p):
        count = np.where(nonzero[..., at] > 0, nonzero[..., at], np.inf)
        fewest[..., reference.columns] = np.minimum(fewest[..., reference.columns], count[..., None])
    return fewest


def within_sets(sets: Sequence[Sequence[int]], n_blocks: int, kept: Array) -> Adding:
    """Each set of blocks has one sum for each kept coefficient."""
    labels, p = np.full((n_blocks, len(kept)), LEFT_OUT), len(kept)
    for at, members in enumerate(sets):
        labels[list(members)] = np.where(kept, at * p + np.arange(p), LEFT_OUT)
    return Adding.of(labels)


def for_weighting(support: BlockSupport, parameters: Parameters, sets: Sequence[Sequence[int]]) -> Adding:
    """Within each set of blocks, add up just enough for every sum to have a variance that can be estimated."""
    n_blocks, p = len(support.subjects), len(parameters.names)
    leaders = np.full(support.nonzero.shape, LEFT_OUT)
    for members in sets:
        leaders[sorted(members)] = _leaders(support, np.sort(members), p)
    short = ((leaders != np.arange(n_blocks)[:, None]) & (leaders != LEFT_OUT)).any(axis=0)
    indicators = parameters.indicators[parameters.mask].T
    change, taken = np.where(short[:p, None], indicators[:p], np.eye(p)), short[:p].copy()
    for at, reference in enumerate(parameters.references, start=p):
        free = reference.columns[~taken[reference.columns]]
        if short[at] and len(free):  # the reference level's moment takes the place of another of its term
            column = free[np.argmax(np.abs(indicators[at, free]).round(6))]
            change[column], leaders[:, column], taken[column] = indicators[at], leaders[:, at], True
    return Adding.of(np.where(leaders[:, :p] == LEFT_OUT, LEFT_OUT, leaders[:, :p] * p + np.arange(p)), change)


def _leaders(support: BlockSupport, members: Array, p: int) -> Array:
    """For each of these blocks and each indicator, the first block of the sum that it joins.

    A sum takes in one block after another until it has FEW events for the indicator, and FEW for each
    coefficient in all. What few subjects carry anywhere gets a single sum, since the same few are in every block.
    """
    nonzero, common = support.nonzero[members], _COMMON * support.subjects[members].max()
    present = nonzero > 0
    rare = nonzero.max(axis=0) < np.minimum(FEW * present.sum(axis=0), common)
    leaders = np.repeat(members[:, None], nonzero.shape[1], axis=1)
    leader, previous = np.full((2, nonzero.shape[1]), LEFT_OUT)
    events, subjects = np.zeros((2, nonzero.shape[1]))
    for row, block in enumerate(members):
        leader = np.where(present[row] & (leader == LEFT_OUT), block, leader)
        leaders[row] = np.where(present[row], leader, block)
        events += support.events[block]
        subjects += np.where(present[row], support.event_subjects[block], 0)
        full = present[row] & ~rare & (events >= FEW) & (subjects >= min(FEW * p, common))
        previous[full], leader[full], events[full], subjects[full] = leader[full], LEFT_OUT, 0, 0
    unfinished = present & (leaders == leader) & (previous != LEFT_OUT)
    return np.where(unfinished, previous, leaders)
