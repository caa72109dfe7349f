"""The cut step: tasks read the input, and cut it into pieces that come together as cells.

A cell's pieces meet in the task that reads them where the files allow that, and otherwise by a shuffle.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from ddimm_spark.cells.assembly import Assembled, Delivery, assemble_cell
from ddimm_spark.cells.cutter import Cutter, Read
from ddimm_spark.cells.pieces import Piece
from ddimm_spark.cells.reads import continued_subjects, independent_sets, reads_of, with_continued
from ddimm_spark.engines.base import Bag
from ddimm_spark.gmm.summary import Key
from ddimm_spark.plan.scan import Contents
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.sources.base import Split, TableSplit
from ddimm_spark.stages.job import Job

_MOST_CELLS_A_TASK = 6  # of the usual size, where it reads whole cells for itself


class Cells(NamedTuple):
    bag: Bag[Assembled]
    complete: bool  # false where some were skipped
    is_kept: bool = False

    def kept(self, job: Job) -> Cells:
        """All of them, made only once more however many passes follow."""
        if self.is_kept:
            return self
        bag = self.bag if self.complete else cut(job).bag
        return Cells(job.keep(bag, attrgetter("n_bytes")), complete=True, is_kept=True)


def cut(job: Job, skip: Collection[Key] = (), cutter: Cutter | None = None) -> Cells:
    cutter, n_blocks = cutter or job.cutter, len(job.plan.blocks)
    pieces = _pieces_by_cell(job, cutter, frozenset(group * n_blocks + block for group, block, _ in skip))
    return Cells(pieces.map(partial(assemble_cell, cutter)), complete=not skip)


def _pieces_by_cell(job: Job, cutter: Cutter, skip: frozenset[int]) -> Bag[Delivery]:
    """A split whose cells are all skipped is not read."""
    engine, reader, n_blocks, n_groups = job.engine, job.reader, len(job.plan.blocks), len(job.plan.groups)
    columns, n_cells = reader.stored(reader.variables), n_blocks * n_groups
    tasks = engine.tasks(n_cells, job.n_bytes)
    cut_up = partial(_pieces, cutter, skip)
    if not job.source.listable:
        anywhere = partial(Read, positions=None, groups=list(range(n_groups)), blocks=list(range(n_blocks)))
        reads = engine.splits(job.source, columns, reader.width).map(lambda numbered: anywhere(numbered[1]))
        return reads.flat_map(cut_up).by_key(tasks, "reading")

    listed = _reads(job, cutter, job.source.splits(columns, reader.width))
    bytes_a_read = job.n_bytes / len(listed)
    if skip:
        listed = [read for read in listed if not skip.issuperset(read.cells(n_blocks))]
    sets = independent_sets(listed, n_blocks)
    enough_tasks = len(sets) >= min(engine.workers, max(len(listed), n_cells))
    if enough_tasks and max(map(len, sets), default=0) * bytes_a_read <= _MOST_CELLS_A_TASK * engine.cell_bytes:
        return engine.spread(sets, job.n_bytes).flat_map(partial(_whole_cells, cut_up))
    return engine.spread(listed, job.n_bytes).flat_map(cut_up).by_key(tasks, "reading")


def _reads(job: Job, cutter: Cutter, splits: Sequence[Split]) -> list[Read]:
    continued = continued_subjects(splits, job.contents, job.plan.groups.labels) if job.plan.groups.by_file else {}
    reads = []
    for index, split in enumerate(splits):
        own = reads_of(split, job.contents.get(index, Contents.nothing()), cutter, _by_columns(job, split))
        reads += with_continued(own, continued.get(index))
    return reads


def _by_columns(job: Job, split: Split) -> bool:
    """Whether to read each block's columns alone. A table in memory would travel whole to Spark for each block."""
    return job.source.columnar and (job.engine.shares_memory or not isinstance(split, TableSplit))


def _pieces(cutter: Cutter, skip: frozenset[int], read: Read) -> Iterator[tuple[int, Piece | Dropped]]:
    """A split with a continued subject is read twice, each time for one group."""
    pieces = ((cell, piece) for cell, piece in cutter(read) if cell not in skip)
    if read.continued is None:
        return pieces
    return ((cell, piece) for cell, piece in pieces if cell // len(cutter.plan.blocks) in read.groups)


def _whole_cells(
    cut_up: Callable[[Read], Iterable[tuple[int, Piece | Dropped]]], reads: Sequence[Read]
) -> Iterator[Delivery]:
    cells: dict[int, list[Piece | Dropped]] = {}
    for read in reads:
        for cell, piece in cut_up(read):
            cells.setdefault(cell, []).append(piece)
    return ((cell, cells.pop(cell)) for cell in sorted(cells))
