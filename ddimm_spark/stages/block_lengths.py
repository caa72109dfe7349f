"""Holding methods that are quadratic or cubic in block length to their limits, from the key columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.base import Model
from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import InputError
from ddimm_spark.plan.cuts import Blocks, Clock, ticks
from ddimm_spark.plan.scan import Survey, Surveyor
from ddimm_spark.plan.sizing import MOST_BLOCKS
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Labels
from ddimm_spark.responses.hashing import hashes, mix
from ddimm_spark.sources.base import Split


@dataclass
class Limits:
    splits: Bag[tuple[int, Split]]
    surveyor: Surveyor
    clock: Clock | None
    survey: Survey
    model: Model
    tasks: int
    cut_into: Callable[[int], Blocks]
    _passed: list[Blocks] = field(default_factory=list)

    @property
    def limit(self) -> int | None:
        return self.model._needs().longest or self.model._needs().times

    def check(self, blocks: Blocks) -> None:
        if self.limit is None or blocks in self._passed or (length := self._length(blocks)) <= self.limit:
            return
        what = "responses of one subject" if self.model._needs().longest else "distinct times"
        remedy = "Name a --time column, so that it can be cut into more blocks."
        if self.clock is not None:
            count = self._search()
            remedy = (
                f"Use --blocks {count} or more."
                if count
                else "No cut of time is fine enough: use --model gee with ar1."
            )
        raise InputError(
            f"This {self.model.name} model takes at most {self.limit:,} {what} in a block, and one has {length:,}. "
            f"{remedy}"
        )

    def fewest_blocks(self) -> int:
        return (self._search() if self.limit and self.clock else None) or 1

    def _search(self) -> int | None:
        assert self.limit is not None and self.survey.times is not None
        count, most = 1, min(len(self.survey.times.values), MOST_BLOCKS)
        while (length := self._length(blocks := self.cut_into(count))) > self.limit:
            if count == most:
                return None
            count = min(max(math.ceil(count * length / self.limit), count + 1), most)
        self._passed.append(blocks)
        return count

    def _length(self, blocks: Blocks) -> int:
        needs, times = self.model._needs(), self.survey.times
        if times is not None and blocks.column is None:
            distinct = round(
                np.bincount(blocks.of_ticks(times.values)).max() * times.distinct.count / len(times.distinct.values)
            )
            if needs.times or (needs.order and distinct <= (self.limit or 0)):
                return distinct
        counts = self.splits.flat_map(partial(_count, self.surveyor, self.clock, blocks, bool(needs.times), self.tasks))
        return max(counts.by_key(self.tasks, "measuring blocks").map(_longest).total("measuring blocks"))


def _count(
    surveyor: Surveyor, clock: Clock | None, blocks: Blocks, of_times: bool, tasks: int, item: tuple[int, Split]
) -> Iterator[tuple[int, tuple[Array, Array | None, Array]]]:
    """Counts of responses by (subject, block), or the distinct times by block, spread over tasks by key."""
    for frame in map(complete, surveyor.reader.frames(item[1], surveyor.variables)):
        n = len(next(iter(frame.values())))
        keys = mix(blocks.codes(frame, clock, n))
        if of_times and clock is not None:
            keys, members = np.unique([keys, ticks(frame[clock.variable]).astype(float).view(np.uint64)], axis=1)
            yield 0, (keys, members, np.ones(len(keys)))
        elif isinstance(ids := frame[surveyor.reader.subject], Labels):
            keys, counts = np.unique(mix(keys + hashes(ids.values).take(ids.codes)), return_counts=True)
            yield from (
                (task, (keys[keys % tasks == task], None, counts[keys % tasks == task])) for task in range(tasks)
            )


def _longest(item: tuple[int, list[tuple[Array, Array | None, Array]]]) -> set[int]:
    keys, members, counts = zip(*item[1], strict=True)
    if members[0] is not None:
        distinct = np.unique([np.concatenate(keys), np.concatenate(members)], axis=1)[0]
        return {int(np.unique(distinct, return_counts=True)[1].max(initial=0))}
    which = np.unique(np.concatenate(keys), return_inverse=True)[1]
    return {int(np.bincount(which, np.concatenate(counts)).max(initial=0))}
