"""Holding methods that are quadratic or cubic in block length to their limits, from the key columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import InputError
from ddimm_spark.plan.choices import Cuts
from ddimm_spark.plan.clock import Clock, ticks
from ddimm_spark.plan.cuts import Blocks
from ddimm_spark.plan.limits import MOST_BLOCKS
from ddimm_spark.plan.scan import Scanner
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import n_rows
from ddimm_spark.responses.hashing import hashes, mix
from ddimm_spark.sources.base import Split


class _Counted(NamedTuple):
    """Hashes of (subject, block) with their numbers of responses; or hashes of blocks, each with one of its times."""

    keys: Array
    values: Array


@dataclass
class BlockLengths:
    splits: Bag[tuple[int, Split]]
    scanner: Scanner
    cuts: Cuts
    model: Model
    tasks: int
    _passed: list[Blocks] = field(default_factory=list)

    @property
    def limit(self) -> int | None:
        return self.model.needs().longest or self.model.needs().times

    def check(self, blocks: Blocks) -> None:
        if self.limit is None or blocks in self._passed or (length := self._length(blocks)) <= self.limit:
            return
        what = "responses of one subject" if self.model.needs().longest else "distinct times"
        remedy = "Name a --time column, so that it can be cut into more blocks."
        if self.cuts.clock is not None:
            remedy = "No cut of time is fine enough: use --model gee with ar1."
            if count := self._search():
                remedy = f"Use --blocks {count} or more."
        raise InputError(
            f"This {self.model.name} model takes at most {self.limit:,} {what} in a block, and one has {length:,}. "
            f"{remedy}"
        )

    def fewest_blocks(self) -> int:
        return (self._search() if self.limit and self.cuts.clock else None) or 1

    def _search(self) -> int | None:
        """A number of blocks that are short enough, and not many more than are needed."""
        assert self.limit is not None and self.cuts.scan.times is not None
        count = 1
        most = min(len(self.cuts.scan.times.values), MOST_BLOCKS)
        while (length := self._length(blocks := self.cuts.time_into(count))) > self.limit:
            if count == most:
                return None
            count = min(max(math.ceil(count * length / self.limit), count + 1), most)
        self._passed.append(blocks)
        return count

    def _length(self, blocks: Blocks) -> int:
        """Give the longest block's length. The scan's times settle it where they can, and otherwise a pass."""
        needs = self.model.needs()
        times = self.cuts.scan.times
        if times is not None and blocks.column is None:
            sampled_share = len(times.distinct.values) / times.distinct.count
            distinct = round(np.bincount(blocks.of_ticks(times.values)).max() / sampled_share)
            if needs.times or (needs.order and distinct <= (self.limit or 0)):
                return distinct
        count, longest = (_times, _most_times) if needs.times else (_responses, _most_responses)
        counted = self.splits.flat_map(partial(count, self.scanner, self.cuts.clock, blocks, self.tasks))
        return max(counted.by_key(self.tasks, "measuring blocks").map(longest).total("measuring blocks"))


def _responses(
    scanner: Scanner, clock: Clock | None, blocks: Blocks, tasks: int, item: tuple[int, Split]
) -> Iterator[tuple[int, _Counted]]:
    """Each batch's count of responses for each subject and block, sent to the task that adds up that pair's."""
    for frame in map(complete, scanner.reader.frames(item[1], scanner.variables)):
        ids = scanner.reader.subjects(frame)
        of_block = mix(blocks.codes(frame, clock, n_rows(frame)))
        keys, counts = np.unique(mix(of_block + hashes(ids.values).take(ids.codes)), return_counts=True)
        for task in range(tasks):
            mine = keys % tasks == task
            yield task, _Counted(keys[mine], counts[mine])


def _most_responses(item: tuple[int, list[_Counted]]) -> set[int]:
    keys, counts = map(np.concatenate, zip(*item[1], strict=True))
    return {int(np.bincount(np.unique(keys, return_inverse=True)[1], counts).max(initial=0))}


def _times(
    scanner: Scanner, clock: Clock | None, blocks: Blocks, _tasks: int, item: tuple[int, Split]
) -> Iterator[tuple[int, _Counted]]:
    """Each batch's distinct pairs of block and time. They are few, so one task gathers them all."""
    assert clock is not None
    for frame in map(complete, scanner.reader.frames(item[1], scanner.variables)):
        times = ticks(frame[clock.variable]).astype(float).view(np.uint64)
        yield 0, _Counted(*np.unique([mix(blocks.codes(frame, clock, n_rows(frame))), times], axis=1))


def _most_times(item: tuple[int, list[_Counted]]) -> set[int]:
    """The most distinct times in a block. It comes in a set, since tasks' sets are merged by union."""
    blocks = np.concatenate([part.keys for part in item[1]])
    times = np.concatenate([part.values for part in item[1]])
    of_distinct_pairs, _ = np.unique([blocks, times], axis=1)
    _, counts = np.unique(of_distinct_pairs, return_counts=True)
    return {int(counts.max(initial=0))}
