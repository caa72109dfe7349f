"""What comes out of a cell."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.cell_output import Seen
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.summary import Key, Scores, Summary
from ddimm_spark.responses.dropping import Dropped


class Solved(NamedTuple):
    scores: Scores | None  # None where the cell is empty, or has no root
    dropped: Dropped
    rootless: dict[int, Extent] | None = None  # its extent by its block, if it has no root
    failures: dict[tuple[int, int], NoRootError] | None = None  # why it has no root, by its group and block
    seen: Seen | None = None  # by the job's checks


SolvedGroup = tuple[int, list[Solved]]


def side_by_side(n_blocks: int, replaced: Mapping[Key, Summary], item: SolvedGroup) -> Iterator[Group]:
    """The group, if any of its cells has scores. Summaries in `replaced` stand in for those beside the scores."""
    index, cells = item
    scores = [cell.scores for cell in cells if cell.scores is not None]
    if scores:
        yield Group(
            index, [replace(one, summary=replaced.get(one.summary.key, one.summary)) for one in scores], n_blocks
        )
