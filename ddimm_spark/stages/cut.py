"""The cut step: tasks read the input, and make cells of it.

An ordinary fit takes the files as they lie, where they hold whole subjects. Otherwise the rows are cut into pieces,
and a cell's pieces meet in the task that reads them where the files allow that, or else by a shuffle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import evenly_spaced, union
from ddimm_spark.cells.assembly import Assembled, Delivery, assemble_cell
from ddimm_spark.cells.cutter import Cutter, Read
from ddimm_spark.cells.in_place import Link, Lot, Splits, cells_of_share, without_subject
from ddimm_spark.cells.pieces import Piece
from ddimm_spark.cells.reads import independent_sets, reads_of, with_continued
from ddimm_spark.engines.base import Bag
from ddimm_spark.gmm.summary import Key
from ddimm_spark.plan.cuts import Groups
from ddimm_spark.plan.placement import present
from ddimm_spark.plan.scan import Contents
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.responses.frame import Labels
from ddimm_spark.responses.hashing import buckets, keys
from ddimm_spark.sources.base import Split, TableSplit
from ddimm_spark.sources.formats.parquet import ParquetSplit
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.overlap import Presence, overlap

_MOST_CELLS_A_TASK = 6  # of the usual size, where it reads whole cells for itself
_MOST_CELLS_A_LOT = 3  # where they must be sorted together
_SMALL_CELL = 1 / 16  # of the usual size: smaller batches are joined
_LONG_SERIES = 100  # responses, beside which a Gaussian series' stand-ins are few

# The start values come from a sample: this share of the responses, or all of small data.
_SAMPLED_SHARE = 1 / 32
_LEAST_SAMPLE = 50_000
_SAMPLED_SPLITS = 4
_SEED_OF_THE_SAMPLE = 2  # not that of the groups


class Cells(NamedTuple):
    bag: Bag[Assembled]
    sample: Callable[[], Bag[Assembled]]  # makes one small cell of the first block
    is_quick: bool = False  # whether reading them again is quicker than sending them through Java
    complete: bool = True  # false where some were skipped

    def kept(self, job: Job) -> Cells:
        """Give all the cells, ready for however many passes."""
        if self.is_quick and not job.engine.shares_memory:
            return self
        whole = self if self.complete else cut(job)
        return whole._replace(bag=job.keep(whole.bag, attrgetter("n_bytes")))


def cut(job: Job, skip: Collection[Key] = (), cutter: Cutter | None = None) -> Cells:
    """Make the job's cells, but for those in `skip`. Nothing is read until they are used."""
    cutter = cutter or job.cutter
    may_stay = job.route.is_ordinary and len(job.plan.blocks) == 1 and job.source.listable
    if may_stay and (cells := _in_place(job, cutter)) is not None:
        return cells
    n_blocks = len(job.plan.blocks)
    deliveries, first = _dealt(job, cutter, frozenset(group * n_blocks + block for group, block, _ in skip))
    one_in = max(job.n_responses // len(cutter.plan.groups) // _sample_size(job), 1)
    return Cells(
        bag=deliveries.map(partial(assemble_cell, cutter)),
        sample=lambda: first().flat_map(partial(_some_subjects, one_in)).map(partial(assemble_cell, cutter)),
        complete=not skip,
    )


def _splits(job: Job) -> Sequence[Split]:
    return job.source.splits(job.reader.stored(job.reader.variables), job.reader.width)


def _cell_responses(job: Job) -> int:
    """The responses in a cell of the usual size."""
    return max(job.engine.cell_bytes * job.n_responses // job.n_bytes, 1)


def _sample_size(job: Job) -> int:
    return max(min(round(job.n_responses * _SAMPLED_SHARE), _cell_responses(job)), _LEAST_SAMPLE)


# The files as they lie


def _in_place(job: Job, cutter: Cutter) -> Cells | None:
    """Make cells of the files as they lie, or give None where the subjects are too scattered."""
    engine = job.engine
    splits = _splits(job)
    placed = Splits(job.placements)
    cutter = replace(cutter, plan=replace(cutter.plan, groups=Groups([1])))
    if placed.are_apart():
        lots = placed.lots([])
    else:
        lots = placed.lots(placed.evident_links())
        if len(lots) > 1 and _fit_in_tasks(job, lots):
            lots = placed.lots(_all_links(job, cutter, placed, splits))
    if not _fit_in_tasks(job, lots):
        return None

    n_tasks = engine.workers * math.ceil(job.n_bytes / engine.cell_bytes / engine.workers)
    least_bytes = round(engine.cell_bytes * _SMALL_CELL / cutter.model.needs().memory)
    if job.n_bytes <= least_bytes:
        n_tasks = 1
    shares = placed.shares(splits, lots, n_tasks, _cell_responses(job))
    chosen = evenly_spaced(np.array(list(placed.placements)), _SAMPLED_SPLITS)
    batch = _sample_size(job) // len(chosen)
    heads = [Read(splits[at], None, [0], [0], "first batch", batch=batch) for at in chosen]
    is_condensed = cutter.condenses and job.n_responses >= _LONG_SERIES * (job.n_subjects or 1)
    return Cells(
        bag=engine.spread(shares, job.n_bytes).flat_map(partial(cells_of_share, cutter, least_bytes)),
        sample=lambda: (
            engine.spread([heads]).flat_map(partial(_whole_cells, cutter)).map(partial(assemble_cell, cutter))
        ),
        is_quick=not is_condensed and all(isinstance(one, ParquetSplit) and one.location.is_local for one in splits),
    )


def _fit_in_tasks(job: Job, lots: Sequence[Lot]) -> bool:
    """Whether no lot is too large to be sorted in memory, or leaves most of the workers idle."""
    engine = job.engine
    bytes_a_row = job.n_bytes / sum(lot.n_rows for lot in lots)
    fair = job.n_bytes / engine.workers
    to_sort = max(engine.cell_bytes, min(_MOST_CELLS_A_LOT * engine.cell_bytes, fair))
    to_stream = math.inf if engine.shares_memory else max(_MOST_CELLS_A_TASK * engine.cell_bytes, fair)
    return all(lot.n_rows * bytes_a_row <= (to_stream if lot.is_in_order else to_sort) for lot in lots)


def _all_links(job: Job, cutter: Cutter, placed: Splits, splits: Sequence[Split]) -> list[Link]:
    """Read the ids again, and exchange their keys: eight bytes for each subject of each split."""
    items = [(index, splits[index], placed.continued(index)) for index in placed.placements]
    presences = job.engine.spread(items, job.n_bytes).map(partial(_presence, cutter))
    return list(overlap(presences, job.engine.tasks(None, (job.n_subjects or 0) * BYTES_A_VALUE)).links)


def _presence(cutter: Cutter, item: tuple[int, Split, object]) -> Presence:
    index, split, continued = item
    frames = cutter.reader.frames(split, [cutter.independent])
    ids = union([present(frame[cutter.independent]).used().values for frame in frames])
    return Presence(index, 0, without_subject(keys(Labels(ids, np.arange(len(ids)))), continued))


# Pieces that are dealt to the plan's cells


def _dealt(job: Job, cutter: Cutter, skip: frozenset[int]) -> tuple[Bag[Delivery], Callable[[], Bag[Delivery]]]:
    """Give each cell's pieces, and the means to have just the first cell's. Needless splits are not read."""
    engine, reader = job.engine, job.reader
    n_blocks, n_groups = len(cutter.plan.blocks), len(cutter.plan.groups)
    cut_up = partial(_pieces, cutter, skip)
    if job.source.listable:
        listed = _reads(job, cutter, _splits(job))
        bytes_a_read = job.n_bytes / len(listed)
        listed = [read for read in listed if not skip or not skip.issuperset(read.cells(n_blocks))]
        sets = independent_sets(listed, n_blocks)
        enough_tasks = len(sets) >= min(engine.workers, max(len(listed), n_blocks * n_groups))
        if enough_tasks and max(map(len, sets), default=0) * bytes_a_read <= _MOST_CELLS_A_TASK * engine.cell_bytes:
            with_first = [reads for reads in sets if any(0 in read.groups for read in reads)]
            whole = partial(_whole_cells, cut_up)
            return engine.spread(sets, job.n_bytes).flat_map(whole), lambda: engine.spread(with_first).flat_map(whole)
        reads = engine.spread(listed, job.n_bytes)
    else:
        anywhere = partial(Read, positions=None, groups=list(range(n_groups)), blocks=list(range(n_blocks)))
        splits = engine.splits(job.source, reader.stored(reader.variables), reader.width)
        reads = splits.map(lambda numbered: anywhere(numbered[1]))
    deliveries = reads.flat_map(cut_up).by_key(engine.tasks(n_blocks * n_groups, job.n_bytes), "reading")
    return deliveries, lambda: deliveries


def _reads(job: Job, cutter: Cutter, splits: Sequence[Split]) -> list[Read]:
    """List the reads. Where the files are the groups, a subject may end one and begin the next.

    Its rows are joined only if the earlier file holds others too. So files of one subject each, all with the same id,
    stay apart.
    """
    groups = cutter.plan.groups
    placed = Splits(job.placements if groups.by_file else {})
    reads = []
    for index, split in enumerate(splits):
        own = reads_of(split, job.contents.get(index, Contents.nothing()), cutter, _by_columns(job, split))
        if index in placed.begun_in:
            file = splits[placed.begun_in[index]].file
            ends = {end for at, one in placed.placements.items() if splits[at].file == file for end in one[:2]}
            if len(ends) > 1 and file in groups.labels:
                own = with_continued(own, placed.continued(index), groups.labels.index(file))
        reads += own
    return reads


def _by_columns(job: Job, split: Split) -> bool:
    """Whether to read each block's columns alone. A table in memory would travel whole to Spark for each block."""
    return job.source.columnar and (job.engine.shares_memory or not isinstance(split, TableSplit))


def _pieces(cutter: Cutter, skip: frozenset[int], read: Read) -> Iterator[tuple[int, Piece | Dropped]]:
    return ((cell, piece) for cell, piece in cutter(read) if cell not in skip)


def _whole_cells(
    cut_up: Callable[[Read], Iterable[tuple[int, Piece | Dropped]]], reads: Sequence[Read]
) -> Iterator[Delivery]:
    cells: dict[int, list[Piece | Dropped]] = {}
    for read in reads:
        for cell, piece in cut_up(read):
            cells.setdefault(cell, []).append(piece)
    return ((cell, cells.pop(cell)) for cell in sorted(cells))


def _some_subjects(one_in: int, delivery: Delivery) -> Iterator[Delivery]:
    """Keep the first cell alone, and one in so many of its subjects."""
    number, items = delivery
    if number == 0:
        pieces = [item for item in items if isinstance(item, Piece)]
        marks = [buckets(p.subjects.values, one_in, _SEED_OF_THE_SAMPLE)[p.subjects.codes] == 0 for p in pieces]
        yield number, [piece.of_series(chosen) for piece, chosen in zip(pieces, marks, strict=True) if chosen.any()]
