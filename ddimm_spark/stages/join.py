"""Combining stored runs from their scores: further groups, further blocks, or both."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ddimm_spark.engines.base import Engine
from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import FitError, InputError
from ddimm_spark.gmm import combination
from ddimm_spark.gmm.cells.summary import Key, Scores, Summary
from ddimm_spark.gmm.combination import Combination
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.cuts import Blocks, Groups
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.cut import connected
from ddimm_spark.stages.fit import group_tasks, setting_of, total_of
from ddimm_spark.stages.overlap import Presence, overlap
from ddimm_spark.stages.solve import Shelf, Solved


class Stored(NamedTuple):
    name: str
    plan: Plan
    cells: list[Summary]
    shelf: Shelf
    text_ids: bool
    with_alone: bool  # its cells were evaluated at their blocks' own roots too


class _Cell(NamedTuple):
    """How to read one stored cell into the combined run."""

    shelf: Shelf
    summary: Summary
    owner: int  # its run's group, numbered through all the runs
    block: int
    change: Array
    as_text: bool

    def read(self, key: Key) -> Scores:
        scores = self.shelf.load(self.summary.key).scores
        assert scores is not None
        summary = replace(self.summary, V=scores.u.T @ scores.u)  # format 1 did not store it
        subjects = scores.subjects.astype(str) if self.as_text else scores.subjects
        return replace(scores, summary=summary).renamed(subjects, key).rebased(self.change)


def join(engine: Engine, runs: Sequence[Stored], options: Options, shelf: Shelf | None) -> tuple[Plan, Combination]:
    blocks, block_of = _all_blocks(runs)
    clock = max((run.plan.clock for run in runs), key=lambda clock: len(clock.levels) if clock else -1)
    plan = replace(runs[0].plan, blocks=blocks, clock=clock)
    owners = [(at, group) for at, run in enumerate(runs) for group in sorted({cell.group for cell in run.cells})]
    number, as_text = {owner: at for at, owner in enumerate(owners)}, any(run.text_ids for run in runs)
    cells = []
    for at, run in enumerate(runs):
        change = np.linalg.solve(run.plan.parameters.shared_basis, plan.parameters.shared_basis).T
        cells += [_Cell(run.shelf, c, number[at, c.group], block_of[at][c.block], change, as_text) for c in run.cells]

    present = engine.spread(cells).map(
        lambda cell: Presence(cell.owner, cell.block, cell.read(cell.summary.key).subjects)
    )
    links, clashes = overlap(present, group_tasks(len(owners), engine.workers))
    for (a, b, block), subjects in sorted(clashes.items())[:1]:
        raise InputError(
            f"Subject {min(subjects)} is in block {plan.block_labels[block]} of both {runs[owners[a][0]].name} and "
            f"{runs[owners[b][0]].name}, and would count twice. Leave out one run, or fit it again without the overlap."
        )
    labels = [runs[at].plan.group_labels[group] for at, group in owners]
    group_of = _groups(cells, labels, list(links))
    leaders = sorted(set(group_of.values()))
    names = [labels[leader] for leader in leaders]
    if len(set(names)) < len(names):
        names = [f"{owners[leader][0] + 1}.{labels[leader]}" for leader in leaders]
    plan = replace(plan, groups=Groups(names))

    placed, parts, index = [], Counter[tuple[int, int]](), {leader: at for at, leader in enumerate(leaders)}
    for cell in cells:
        place = index[group_of[cell.owner]], cell.block
        placed.append((cell, (*place, parts[place])))
        parts[place] += 1
    groups = (
        engine.spread(placed)
        .map(partial(_moved, shelf))
        .by_key(group_tasks(len(names), engine.workers), "reading scores")
    )
    total = partial(total_of, groups, len(blocks), {})
    setting = setting_of(plan, options)._replace(with_alone=any(run.with_alone for run in runs))
    first = total(partial(combination.first_look, setting=setting))
    if all(cell.point == "borrowed" for cell in first.cells):
        raise FitError("None of these runs has an estimate of its own. Add the run that their --like named.")
    found = combination.combine(first, total, setting)
    iterated = options.combine == "paper" and not options.one_pass  # then the lines are not where the summaries say
    if not iterated and (off := combination.off_the_lines(first, setting)):
        found.warnings.append(f"{off} One fit of all the data would settle it.")
    return plan, found


def _moved(shelf: Shelf | None, item: tuple[_Cell, Key]) -> tuple[int, Solved]:
    cell, key = item
    solved = Solved(cell.read(key), Dropped({}, []))
    if shelf is not None:
        shelf.save(solved)
    return key[0], solved


def _groups(cells: Sequence[_Cell], labels: Sequence[str], links: list[tuple[int, int]]) -> dict[int, int]:
    """Groups that share a subject are one. So are those of one name that have no block in common, as in one big run."""
    leader = connected([*links, *((owner, owner) for owner in range(len(labels)))])
    blocks: dict[int, set[int]] = {}
    for cell in cells:
        blocks.setdefault(leader[cell.owner], set()).add(cell.block)
    namesakes: dict[str, list[int]] = {}
    moved = {}
    for head in sorted(blocks):
        earlier = namesakes.setdefault(labels[head], [])
        moved[head] = next((other for other in earlier if not blocks[other] & blocks[head]), head)
        blocks[moved[head]] |= blocks[head]
        earlier += [head] * (moved[head] == head)
    return {owner: moved[head] for owner, head in leader.items()}


def _all_blocks(runs: Sequence[Stored]) -> tuple[Blocks, list[list[int]]]:
    """The blocks of all the runs, and each run's places among them."""
    cuts = [run.plan.blocks for run in runs]
    for run, cut in zip(runs, cuts, strict=True):
        if (cut.column, bool(cut.ranges)) != (cuts[0].column, bool(cuts[0].ranges)):
            raise InputError(
                f"{runs[0].name} and {run.name} cut their blocks in different ways. Fit one again with --like."
            )
    if cuts[0].column is not None:
        known = {str(value): value for cut in cuts for value in cut.values}
        values = sorted(known.values(), key=lambda value: (isinstance(value, str), value))
        values = next((cut.values for cut in cuts if len(cut.values) == len(values)), values)  # in their declared order
        place = {str(value): at for at, value in enumerate(values)}
        return Blocks(cuts[0].column, values), [[place[str(value)] for value in cut.values] for cut in cuts]
    if not cuts[0].ranges:
        return Blocks(), [[0]] * len(runs)

    # Ranges that overlap are the same block, provided that they pair off one to one.
    ranges: list[list[float]] = []
    for first, last in sorted(bounds for cut in cuts for bounds in cut.ranges):
        if ranges and first <= ranges[-1][1]:
            ranges[-1][1] = max(ranges[-1][1], last)
        else:
            ranges.append([first, last])
    merged = Blocks(ranges=ranges)
    places = [merged.of_ticks(np.array([first for first, _ in cut.ranges])).tolist() for cut in cuts]
    for (a, ours), (b, theirs) in combinations(enumerate(places), 2):
        if (len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs)) and set(ours) & set(theirs):
            raise InputError(
                f"The blocks of {runs[a].name} and {runs[b].name} overlap in time but have different edges. "
                f"Fit the second again with --like {runs[a].name}."
            )
    return merged, places
