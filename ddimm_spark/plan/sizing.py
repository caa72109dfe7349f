"""Automatic numbers of blocks and groups, from the data's size alone, and the limits on both."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddimm_spark.gmm.combination import MOST_MOMENTS

CELL_BYTES = 128 << 20
MOST_BLOCKS = 2000
MOST_GROUPS = 100_000
MOST_LEVELS = 1000

_FEWEST_IN_A_GROUP = 4  # subjects, on average, where groups must divide all the work
_STRETCH = 8  # times CELL_BYTES that a cell may then hold, before blocks are cut after all


class Size(NamedTuple):
    responses: int
    subjects: int
    times: int
    columns: int
    shared: int
    memory: int
    groups_only: bool  # blocks would change the answer, and nobody asked for them

    @property
    def bytes(self) -> int:
        return self.responses * 8 * (self.columns + 1) * self.memory

    def blocks(self, groups: int | None, least: int) -> int:
        """Groups are cut first, while each keeps 2,500 subjects; blocks keep N above 30 J p."""
        cells = max(round(self.bytes / CELL_BYTES), 1)
        if self.groups_only:
            needed = math.ceil(cells / (_STRETCH * (groups or self._most_groups)))
            return max(least, min(needed, self.times, MOST_BLOCKS))
        groups = groups or max(min(math.ceil(cells / least), self.subjects // 2500), 1)
        most = min(self.times, self.subjects // (30 * self.shared), MOST_MOMENTS // self.shared, MOST_BLOCKS)
        return max(least, min(math.ceil(cells / groups), most))

    def groups(self, blocks: int) -> int:
        return max(min(round(self.bytes / CELL_BYTES / blocks), self._most_groups), 1)

    @property
    def _most_groups(self) -> int:
        fewest = _FEWEST_IN_A_GROUP if self.groups_only else max(100, 10 * self.shared)
        return max(min(self.subjects // fewest, MOST_GROUPS), 1)
