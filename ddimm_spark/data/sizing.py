"""Automatic numbers of blocks and groups, from the data's size alone, and the limits on both."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddimm_spark.gmm.combination import MOST_MOMENTS

CELL_BYTES = 128 << 20
MOST_BLOCKS = 2000
MOST_GROUPS = 100_000
MOST_LEVELS = 1000


class Size(NamedTuple):
    responses: int
    subjects: int
    times: int
    columns: int
    shared: int
    memory: int

    @property
    def bytes(self) -> int:
        return self.responses * 8 * (self.columns + 1) * self.memory

    def blocks(self, groups: int | None, least: int) -> int:
        """Groups are cut first, while each keeps 2,500 subjects; blocks keep N above 30 J p."""
        cells = max(round(self.bytes / CELL_BYTES), 1)
        groups = groups or max(min(math.ceil(cells / least), self.subjects // 2500), 1)
        most = min(self.times, self.subjects // (30 * self.shared), MOST_MOMENTS // self.shared, MOST_BLOCKS)
        return max(least, min(math.ceil(cells / groups), most))

    def groups(self, blocks: int) -> int:
        most = min(self.subjects // max(100, 10 * self.shared), MOST_GROUPS)
        return max(min(round(self.bytes / CELL_BYTES / blocks), most), 1)
