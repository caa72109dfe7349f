"""Cells from the files as they lie, where those hold whole subjects. No row goes to another task.

Splits that have a subject in common make up a *lot*, which one task reads. A subject that only runs over the end of a
split joins nothing: the task in which it began reads its last rows too. With --cluster, all this is about clusters.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled, assemble_cell
from ddimm_spark.cells.cutter import Cutter, Read
from ddimm_spark.cells.pieces import Piece
from ddimm_spark.cells.reads import beginnings, connected
from ddimm_spark.plan.placement import Placement
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.responses.hashing import keys
from ddimm_spark.sources.base import Split

Link = tuple[int, int]  # two splits that have a subject in common
_CELLS_A_TASK = 1 << 20  # numbers that each task may give its cells


class Lot(NamedTuple):
    splits: list[int]
    n_rows: int
    is_in_order: bool  # whether it is one split in which each subject's rows are neighbours, and so can be streamed


class Share(NamedTuple):
    """What one task reads."""

    number: int
    in_order: list[Read]
    others: list[Read]


class Splits:
    """What the scan has shown of where the subjects lie."""

    def __init__(self, placements: Mapping[int, Placement]) -> None:
        self.placements = dict(sorted(placements.items()))
        self.begun_in = beginnings(placements)

    def continued(self, split: int) -> Any:
        """The subject whose last rows open this split, or None."""
        return self.placements[split].first if split in self.begun_in else None

    def are_apart(self) -> bool:
        """Whether the splits' ranges of ids alone prove that they share nobody, as in sorted files."""

        def holder(split: int, subject: Any) -> int:
            return self.begun_in[split] if self.continued(split) == subject else split

        ranges = sorted((one.least, one.greatest, split) for split, one in self.placements.items())
        return all(
            greatest < least or (greatest == least and holder(earlier, least) == holder(later, least))
            for (_, greatest, earlier), (least, _, later) in pairwise(ranges)
        )

    def evident_links(self) -> list[Link]:
        """The links that the witnesses show. There may be more."""
        holders: dict[int, int] = {}
        return [
            (holders.setdefault(key, split), split)
            for split, placement in self.placements.items()
            for key in without_subject(placement.witnesses, self.continued(split)).tolist()
        ]

    def lots(self, links: Iterable[Link]) -> list[Lot]:
        leaders = connected([*links, *((split, split) for split in self.placements)])
        members: dict[int, list[int]] = {}
        for split in self.placements:
            members.setdefault(leaders[split], []).append(split)
        return [
            Lot(
                splits=splits,
                n_rows=sum(self.placements[split].n_rows for split in splits),
                is_in_order=len(splits) == 1 and self.placements[splits[0]].is_contiguous,
            )
            for splits in members.values()
        ]

    def shares(self, splits: Sequence[Split], lots: Sequence[Lot], n_tasks: int, batch: int) -> list[Share]:
        """Give each task consecutive lots with about equally many rows. `batch` is the most responses in a cell."""
        sizes = np.array([lot.n_rows for lot in lots])
        tasks = ((np.cumsum(sizes) - sizes / 2) * n_tasks // sizes.sum()).astype(int).tolist()
        task_of = {split: task for lot, task in zip(lots, tasks, strict=True) for split in lot.splits}
        streams = {lot.splits[0] for lot in lots if lot.is_in_order}
        shares = {task: Share(task, [], []) for task in tasks}
        for index, split in enumerate(splits):
            read = Read(split, None, groups=[0], blocks=[0], batch=batch)
            task = task_of.get(index, tasks[0])  # a split with no subject still has rows to account for
            if index in self.begun_in and (owner := task_of[self.begun_in[index]]) != task:
                shares[owner].others.append(read.head_for([0], self.continued(index)))
                read = read.without_head(self.continued(index))
            (shares[task].in_order if index in streams else shares[task].others).append(read)
        return list(shares.values())


def without_subject(hashed: Array, subject: Any) -> Array:
    """Take out of a split's keys that of its continued subject, who is counted where it began."""
    return hashed if subject is None else hashed[hashed != keys(np.array([subject]))[0]]


def cells_of_share(cutter: Cutter, least_bytes: int, share: Share) -> Iterator[Assembled]:
    """Make a cell of each batch that is in order, less its first and last subject. Small ones are joined first.

    The last cell has those ends, whatever is in no order, and the account of what was dropped.
    """
    numbers = count(share.number * _CELLS_A_TASK)
    rest: list[Piece | Dropped] = [item for read in share.others for _, item in cutter(read)]
    small: list[Piece] = []
    small_bytes = 0
    for _, item in (pair for read in share.in_order for pair in cutter(read)):
        if isinstance(item, Dropped):
            rest.append(item)
            continue
        if item.nbytes >= least_bytes:
            ready = [item]
        else:
            small.append(item)
            small_bytes += item.nbytes
            if small_bytes < least_bytes:
                continue
            ready, small, small_bytes = small, [], 0
        middles, ends = zip(*(piece.ends_apart() for piece in ready), strict=True)
        rest += ends
        yield assemble_cell(cutter, (next(numbers), [piece for piece in middles if piece is not None]))
    yield assemble_cell(cutter, (next(numbers), [*rest, *small]))
