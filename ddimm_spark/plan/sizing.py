"""Automatic numbers of blocks and groups, from the data's size alone."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddimm_spark.gmm.sums import MOST_MOMENTS
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.limits import MOST_BLOCKS, MOST_GROUPS
from ddimm_spark.plan.scan import Scan

_USUAL_MEMORY = 2 << 30  # of a task
_CELLS_IN_MEMORY = 16  # a task also holds its libraries, a batch, and copies of a cell
BYTES_A_VALUE = 8

_LARGE_GROUP = 2500  # subjects; groups are cut down to this size before any block is
_SUBJECTS_A_MOMENT = 30  # that blocks must leave, for their weights
_SMALL_GROUP, _SUBJECTS_A_COEFFICIENT = 100, 10  # below which a cell is poorly solved alone
_TINY_GROUP = 4  # subjects, on average, where groups must divide all the work
_MOST_OVERSIZE = 3  # times its usual size that a cell may be, before it is cut in a way that is otherwise avoided


def cell_bytes(memory: int | None) -> int:
    """The size that automatic cuts aim at, for tasks with this much memory."""
    return max((memory or _USUAL_MEMORY) // _CELLS_IN_MEMORY, 2)


class Size(NamedTuple):
    responses: int
    subjects: int
    times: int
    columns: int
    shared: int
    memory: int
    uncut: bool  # nobody asked for blocks, or for weights on them
    one_pass: bool
    groups_only: bool  # blocks would change the answer, and nobody asked for them
    task_memory: int | None = None

    @classmethod
    def of(cls, scan: Scan, columns: int, shared: int, options: Options) -> Size:
        needs = options.model.needs()
        return cls(
            responses=scan.responses,
            subjects=scan.subjects.count if scan.subjects else scan.responses,
            times=scan.times.distinct.count if scan.times else 1,
            columns=columns,
            shared=shared,
            memory=needs.memory,
            uncut=options.uncut or bool(options.curves),
            one_pass=options.one_pass,
            groups_only=options.needs_common_root or (options.uncut and (needs.one_block or bool(options.per_block))),
            task_memory=options.memory,
        )

    @property
    def bytes(self) -> int:
        return self.responses * BYTES_A_VALUE * (self.columns + 1) * self.memory

    def blocks(self, groups: int | None, least: int) -> int:
        """`groups` is their number, if it is fixed already; `least` is what the method's longest block needs."""
        cells = max(round(self.bytes / cell_bytes(self.task_memory)), 1)
        to_fit = math.ceil(cells / (_MOST_OVERSIZE * (groups or self._most_groups))) if self.uncut else 1
        needed = max(least, min(to_fit, self.times, MOST_BLOCKS))
        if self.groups_only:
            return needed
        large_groups = groups or max(min(math.ceil(cells / needed), self.subjects // _LARGE_GROUP), 1)
        weighable = min(self.subjects // _SUBJECTS_A_MOMENT, MOST_MOMENTS) // self.shared
        return max(needed, min(math.ceil(cells / large_groups), self.times, weighable, MOST_BLOCKS))

    def groups(self, blocks: int) -> int:
        """Large enough to be solved alone, unless they would then not fit in memory and further passes may follow."""
        cells_a_block = self.bytes / cell_bytes(self.task_memory) / blocks
        wanted, to_fit = max(round(cells_a_block), 1), math.ceil(cells_a_block / _MOST_OVERSIZE)
        solvable = max(self.subjects // max(_SMALL_GROUP, _SUBJECTS_A_COEFFICIENT * self.shared), 1)
        if self.one_pass:
            return min(wanted, solvable, MOST_GROUPS)
        if wanted > 1 and wanted * blocks % 2:  # cores come in even numbers
            wanted += 1
        return min(wanted if self.groups_only else max(min(wanted, solvable), to_fit), self._most_groups)

    @property
    def _most_groups(self) -> int:
        return max(min(self.subjects // _TINY_GROUP, MOST_GROUPS), 1)
