"""Bringing each cell's pieces together: in the task that reads them where possible, otherwise by a shuffle."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.cells.cutter import Cutter, Piece, Unit
from ddimm_spark.engines.base import Bag
from ddimm_spark.plan.scan import Reach
from ddimm_spark.plan.sizing import CELL_BYTES
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.plan import Job

CellParts = tuple[int, list[Piece | Dropped]]

_MOST_BYTES_A_TASK = 6 * CELL_BYTES


def cell_parts(job: Job, cutter: Cutter, finished: Collection[int] = ()) -> Bag[CellParts]:
    """Every cell that is not finished. A split whose cells are all finished is not read."""
    engine, plan, reader = job.engine, job.plan, job.reader
    n_blocks, columns = len(plan.blocks), reader.stored(reader.variables)
    n_cells = n_blocks * len(plan.groups)
    tasks = min(n_cells, max(engine.workers, job.n_bytes // (2 * CELL_BYTES)))
    cut = partial(_unfinished, cutter, frozenset(finished))
    if not job.source.listable:
        reach = list(range(len(plan.groups))), list(range(n_blocks))
        units = engine.splits(job.source, columns, reader.width).map(lambda item: Unit(item[1], None, *reach))
        return units.flat_map(cut).by_key(tasks, "reading")

    listed = [
        unit
        for index, split in enumerate(job.source.splits(columns, reader.width))
        for unit in _units(job, split, job.reach.get(index, Reach(set(), set(), set())))
    ]
    share = job.n_bytes / len(listed)
    listed = [
        u for u in listed if not finished or any(g * n_blocks + b not in finished for g in u.groups for b in u.blocks)
    ]
    islands = _islands(listed, n_blocks)
    largest = max(map(len, islands), default=0)
    if len(islands) >= min(engine.workers, max(len(listed), n_cells)) and largest * share <= _MOST_BYTES_A_TASK:
        return engine.spread(islands).flat_map(partial(_whole_cells, cut))
    return engine.spread(listed).flat_map(cut).by_key(tasks, "reading")


def _unfinished(cutter: Cutter, finished: frozenset[int], unit: Unit) -> Iterator[tuple[int, Piece | Dropped]]:
    return (pair for pair in cutter(unit) if pair[0] not in finished)


def _whole_cells(cut: Callable[[Unit], Iterable[tuple[int, Any]]], island: Sequence[Unit]) -> Iterator[CellParts]:
    cells: dict[int, list[Piece | Dropped]] = {}
    for unit in island:
        for cell, part in cut(unit):
            cells.setdefault(cell, []).append(part)
    return ((cell, cells.pop(cell)) for cell in sorted(cells))


def _units(job: Job, split: Any, reach: Reach) -> list[Unit]:
    plan, layout = job.plan, job.reader.layout

    def among(labels: list[Any], seen: set[Any]) -> list[int]:
        return [at for at, label in enumerate(labels) if label in seen] or [0]

    hashed = plan.groups.column is None and not plan.groups.by_file
    groups = list(range(len(plan.groups))) if hashed else among(plan.groups.labels, reach.groups)
    if job.source.columnar and plan.blocks.variable(plan.clock) in layout.fields:
        # A block of a wide table is some of its columns, which can be read alone.
        of_position = np.maximum(plan.blocks.codes(layout.fields, plan.clock, layout.width), 0)
        return [
            Unit(split, np.flatnonzero(of_position == b).tolist(), groups, [int(b)]) for b in np.unique(of_position)
        ]
    if plan.blocks.column is not None:
        return [Unit(split, None, groups, among(plan.blocks.values, reach.blocks))]
    first, last = plan.blocks.of_ticks(np.array([min(reach.times, default=0), max(reach.times, default=0)]))
    return [Unit(split, None, groups, list(range(int(first), int(last) + 1)))]


def _islands(units: Sequence[Unit], n_blocks: int) -> list[list[Unit]]:
    """Sets of units such that no cell is reached from two sets."""
    reaches: dict[tuple[tuple[int, ...], tuple[int, ...]], list[Unit]] = {}
    for unit in units:
        reaches.setdefault((tuple(unit.groups), tuple(unit.blocks)), []).append(unit)
    cells = [[group * n_blocks + block for group in groups for block in blocks] for groups, blocks in reaches]
    island_of = connected([(reach[0], cell) for reach in cells for cell in reach])
    islands: dict[int, list[Unit]] = {}
    for reach, alike in zip(cells, reaches.values(), strict=True):
        islands.setdefault(island_of[reach[0]], []).extend(alike)
    return list(islands.values())


def connected(links: Iterable[tuple[int, int]]) -> dict[int, int]:
    """For each node that a link names, the least node that it is connected to."""
    parent: dict[int, int] = {}

    def root(node: int) -> int:
        while parent.setdefault(node, node) != node:
            parent[node] = node = parent[parent[node]]
        return node

    for a, b in links:
        low, high = sorted((root(a), root(b)))
        parent[high] = low
    return {node: root(node) for node in list(parent)}
