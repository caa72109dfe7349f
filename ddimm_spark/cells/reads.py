"""Which cells each part of the input can reach, and so which parts must be read together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ddimm_spark.cells.cutter import Cutter, Read
from ddimm_spark.plan.placement import Placement
from ddimm_spark.plan.scan import Contents
from ddimm_spark.sources.base import Split


def reads_of(split: Split, contents: Contents, cutter: Cutter, columnar: bool) -> list[Read]:
    """One read of the split; or one for each block of a wide table, whose columns can be read alone."""
    plan, layout = cutter.plan, cutter.reader.layout

    def among(labels: list[Any], seen: set[Any]) -> list[int]:
        return [at for at, label in enumerate(labels) if label in seen] or [0]

    groups = list(range(len(plan.groups))) if plan.groups.hashed else among(plan.groups.labels, contents.groups)
    if columnar and plan.blocks.variable(plan.clock) in layout.fields:
        block_of = np.maximum(plan.blocks.codes(layout.fields, plan.clock, layout.width), 0)
        return [Read(split, np.flatnonzero(block_of == j).tolist(), groups, [int(j)]) for j in np.unique(block_of)]
    if plan.blocks.column is not None:
        return [Read(split, None, groups, among(plan.blocks.values, contents.blocks))]
    first, last = plan.blocks.of_ticks(np.array([min(contents.times, default=0), max(contents.times, default=0)]))
    return [Read(split, None, groups, list(range(int(first), int(last) + 1)))]


def beginnings(placements: Mapping[int, Placement]) -> dict[int, int]:
    """For each split whose first subject began in another one, that other split.

    A subject begins in the split that it ends and does not open; failing that, in the first that holds nobody else.
    """
    begun_in: dict[Any, int] = {}
    for index, split in sorted(placements.items(), key=lambda item: (item[1].first == item[1].last, item[0])):
        begun_in.setdefault(split.last, index)
    return {
        index: begun_in[split.first]
        for index, split in placements.items()
        if split.is_contiguous and begun_in.get(split.first, index) != index
    }


def with_continued(reads: list[Read], subject: Any, group: int) -> list[Read]:
    """Have the task of the group in which a subject began read its other rows, so that none is shuffled."""
    if reads[0].groups == [group]:
        return reads
    return [part for read in reads for part in (read.without_head(subject), read.head_for([group], subject))]


def independent_sets(reads: Sequence[Read], n_blocks: int) -> list[list[Read]]:
    """Sets of reads such that no cell is reached from two sets."""
    alike: dict[tuple[tuple[int, ...], tuple[int, ...]], list[Read]] = {}
    for read in reads:
        alike.setdefault((tuple(read.groups), tuple(read.blocks)), []).append(read)
    reached = [same[0].cells(n_blocks) for same in alike.values()]
    set_of = connected([(cells[0], cell) for cells in reached for cell in cells])
    sets: dict[int, list[Read]] = {}
    for cells, same in zip(reached, alike.values(), strict=True):
        sets.setdefault(set_of[cells[0]], []).extend(same)
    return list(sets.values())


def connected(links: Iterable[tuple[int, int]]) -> dict[int, int]:
    """For each node that a link names, the least node that it is connected to."""
    parent: dict[int, int] = {}

    def root(node: int) -> int:
        while parent.setdefault(node, node) != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    for a, b in links:
        low, high = sorted((root(a), root(b)))
        parent[high] = low
    return {node: root(node) for node in list(parent)}
