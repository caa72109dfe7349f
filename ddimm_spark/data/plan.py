"""The plan: everything that must be the same in all cells, fixed before the responses are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ddimm_spark.data.cuts import Blocks, Clock, Groups
from ddimm_spark.data.encoding import Encoding
from ddimm_spark.gmm.summary import Parameters


@dataclass(frozen=True)
class Plan:
    encoding: Encoding
    parameters: Parameters
    clock: Clock | None
    blocks: Blocks
    groups: Groups

    @property
    def block_labels(self) -> list[str]:
        return self.blocks.labels(self.clock)

    @property
    def group_labels(self) -> list[str]:
        return [str(label) for label in self.groups.labels]

    def describe(self, cells: Sequence[tuple[int, int]]) -> str:
        """Words for some cells, each given as (group, block)."""
        group, block = cells[0]
        parts = [f"block {self.block_labels[block]}"] * (len(self.blocks) > 1)
        parts += [f"group {self.groups.labels[group]}"] * (len(self.groups) > 1)
        others = f" and {len(cells) - 1:,} more" if len(cells) > 1 else ""
        return f"the cell ({', '.join(parts)}){others}" if parts else "the only cell"
