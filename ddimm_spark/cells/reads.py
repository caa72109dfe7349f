"""Which cells each part of the input can reach, and so which parts must be read together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ddimm_spark.cells.cutter import Cutter, Read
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


def continued_subjects(
    splits: Sequence[Split], contents: Mapping[int, Contents], files: list[str]
) -> dict[int, tuple[str, int]]:
    """The splits that begin with a subject who ended another file, with that subject and the group of that file.

    A file that holds no one else is not where a subject begins: so ids that restart in each file join nothing.
    """
    ends: dict[str, list[str]] = {}
    for index, found in sorted(contents.items()):
        ends.setdefault(splits[index].file, []).extend(found.ends)
    group_of = {file: group for group, file in enumerate(files) if ends.get(file)}
    begun_in = {ends[file][-1]: group for file, group in group_of.items() if ends[file][0] != ends[file][-1]}
    firsts = {index: (found.ends[0], splits[index].file) for index, found in contents.items() if found.ends}
    return {
        index: (subject, begun_in[subject])
        for index, (subject, file) in firsts.items()
        if file in group_of and subject == ends[file][0] and subject in begun_in
    }


def with_continued(reads: list[Read], continued: tuple[str, int] | None) -> list[Read]:
    """The task of the file in which the subject began reads these rows too, so that no shuffle is needed."""
    if continued is None:
        return reads
    return [
        read._replace(groups=groups, continued=continued) for read in reads for groups in (read.groups, [continued[1]])
    ]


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
