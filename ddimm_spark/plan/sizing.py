"""Automatic numbers of blocks and groups, from the data's size alone."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddimm_spark.options.fit import Options
from ddimm_spark.plan.limits import MOST_BLOCKS, MOST_GROUPS
from ddimm_spark.plan.scan import Scan

_USUAL_MEMORY = 2 << 30  # of a task
_CELLS_IN_MEMORY = 16  # a task also holds its libraries, a batch, and copies of a cell
BYTES_A_VALUE = 8
_SMALL_GROUP, _SUBJECTS_A_COEFFICIENT = 100, 10  # below which a cell is poorly solved alone
_TINY_GROUP = 4  # subjects, on average, where groups must divide all the work
_MOST_OVERSIZE = 3  # times its usual size that a cell may be, before it is cut in a way that is otherwise avoided
_PERIODS = 16  # whose scores a stored group can hold side by side, within a cell's size


def cell_bytes(memory: int | None) -> int:
    """The size that automatic cuts aim at, for tasks with this much memory."""
    return max((memory or _USUAL_MEMORY) // _CELLS_IN_MEMORY, 2)


class Size(NamedTuple):
    responses: int
    subjects: int
    times: int
    columns: int
    shared: int
    memory: int  # that the method works in, in multiples of its data
    task_memory: int | None = None

    @classmethod
    def of(cls, scan: Scan, columns: int, shared: int, options: Options) -> Size:
        return cls(
            responses=scan.responses,
            subjects=scan.subjects.count if scan.subjects else scan.responses,
            times=scan.times.distinct.count if scan.times else 1,
            columns=columns,
            shared=shared,
            memory=options.model.needs().memory,
            task_memory=options.memory,
        )

    @property
    def bytes(self) -> int:
        return self.responses * BYTES_A_VALUE * (self.columns + 1) * self.memory

    @property
    def _cells(self) -> float:
        return self.bytes / cell_bytes(self.task_memory)

    @property
    def _most_groups(self) -> int:
        return max(min(self.subjects // _TINY_GROUP, MOST_GROUPS), 1)

    def blocks_to_fit(self, groups: int | None) -> int:
        """Count the blocks that make cells small enough, where groups alone cannot. `groups` is any number named."""
        to_fit = math.ceil(self._cells / (_MOST_OVERSIZE * (groups or self._most_groups)))
        return max(min(to_fit, self.times, MOST_BLOCKS), 1)

    def groups_for_work(self, blocks: int) -> int:
        """The groups that make cells of the usual size."""
        wanted = max(round(self._cells / blocks), 1)
        if wanted > 1 and wanted * blocks % 2:  # cores come in even numbers
            wanted += 1
        return min(wanted, self._most_groups)

    def groups_to_solve(self, blocks: int, may_pass_again: bool) -> int:
        """Groups large enough to be solved alone, unless they would not fit in memory and further passes may follow."""
        solvable = max(self.subjects // max(_SMALL_GROUP, _SUBJECTS_A_COEFFICIENT * self.shared), 1)
        to_fit = math.ceil(self._cells / blocks / _MOST_OVERSIZE) if may_pass_again else 1
        return min(max(min(self.groups_for_work(blocks), solvable), to_fit), self._most_groups)

    def groups_for_scores(self, blocks: int) -> int:
        """The groups in which an ordinary fit's scores are stored, so that those of later periods fit beside them."""
        n_bytes = self.subjects * self.shared * BYTES_A_VALUE * max(blocks, _PERIODS)
        return min(math.ceil(n_bytes / cell_bytes(self.task_memory)), self._most_groups)
