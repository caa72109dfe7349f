"""Combining stored runs from their scores: further groups, further blocks, or both."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.reads import connected
from ddimm_spark.cells.solved import Solved, SolvedGroup
from ddimm_spark.engines.base import Bag, Engine
from ddimm_spark.errors import FitError, InputError
from ddimm_spark.gmm.summary import Key, Scores, Summary
from ddimm_spark.inference import combination, surveys
from ddimm_spark.inference.combination import Combination
from ddimm_spark.options.fit import Options
from ddimm_spark.options.route import Route
from ddimm_spark.plan.cuts import Blocks, Groups
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.survey import Survey
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages import nearness
from ddimm_spark.stages.combine import Attrition, ScoredGroups, over_groups, setting_of, sum_groups
from ddimm_spark.stages.overlap import Presence, overlap
from ddimm_spark.stages.storage import Checkpoint, Storage


class StoredRun(NamedTuple):
    name: str
    plan: Plan
    cells: list[Summary]
    scores: Checkpoint
    text_ids: bool
    with_alone: bool  # its cells were evaluated at their blocks' own roots too


class _Owner(NamedTuple):
    run: int
    group: int


class _Cell(NamedTuple):
    """How to read one stored cell into the combined run."""

    load: Callable[[], Solved]
    summary: Summary
    owner: int  # its run's group, numbered through all the runs
    block: int
    change: Array  # of the working basis
    as_text: bool
    units: Array | None  # the places of its run's units among the joint survey's

    def read(self, key: Key) -> Scores:
        scores = self.load().scores
        assert scores is not None
        summary = replace(self.summary, V=scores.u.gram())  # format 1 did not store it
        units = None if self.units is None else self.units[scores.units]
        scores = replace(scores, summary=summary, units=units).moved(key).rebased(self.change)
        return scores.with_text_ids() if self.as_text else scores

    def subjects(self) -> Presence:
        scores = self.read(self.summary.key)
        return Presence(self.owner, self.block, scores.subjects if scores.members is None else scores.members.subjects)

    def clusters(self) -> Presence:
        return Presence(self.owner, self.block, self.read(self.summary.key).subjects)


def join(engine: Engine, runs: Sequence[StoredRun], options: Options, out: Storage) -> tuple[Plan, Combination]:
    """The plan of one big run, and its combination. Its cells are written to `out`."""
    plan, sums = added_up(engine, runs, options)
    out.keep(sums.groups, of_first_pass=False)
    combined = combination.combine(sums.moments, sums.total, sums.setting, plan.design)
    # After the paper's iteration, the lines are not where the summaries say.
    iterated = not sums.setting.rule.seeks_common_root and Route.of(options).further_passes != "never"
    if not iterated:
        combined.warnings.extend(nearness.doubts(sums, combined, options.model, plan.is_ordinary))
    return plan, combined


def added_up(engine: Engine, runs: Sequence[StoredRun], options: Options) -> tuple[Plan, ScoredGroups]:
    blocks, block_of = _all_blocks(runs)
    blocks = replace(blocks, left_out=_left_out(runs, block_of))
    clock = max((run.plan.clock for run in runs), key=lambda clock: len(clock.levels) if clock else -1)
    designs = [run.plan.survey for run in runs if run.plan.survey]
    plan = replace(runs[0].plan, blocks=blocks, clock=clock, survey=reduce(Survey.joined, designs) if designs else None)
    if plan.curves is not None:
        times = [run.plan.curves.times for run in runs if run.plan.curves]
        plan = replace(plan, curves=plan.curves.with_data_at(np.concatenate(times)))
    owners = [_Owner(at, group) for at, run in enumerate(runs) for group in sorted({cell.group for cell in run.cells})]
    cells = _cells(runs, owners, block_of, plan)
    links = _shared_subjects(
        engine, cells, [runs[owner.run].name for owner in owners], plan, options.model.needs().absorbs
    )

    labels = [runs[owner.run].plan.group_labels[owner.group] for owner in owners]
    leader_of = _groups(cells, labels, links)
    leaders = sorted(set(leader_of.values()))
    names = [labels[leader] for leader in leaders]
    if len(set(names)) < len(names):
        names = [f"{owners[leader].run + 1}.{labels[leader]}" for leader in leaders]
    plan = replace(plan, groups=Groups(names), is_ordinary=all(run.plan.is_ordinary for run in runs))

    place = {leader: at for at, leader in enumerate(leaders)}
    keyed = engine.spread(_keyed(cells, {owner: place[leader] for owner, leader in leader_of.items()}))
    groups = keyed.map(_moved).by_key(engine.tasks(len(names)), "reading scores")
    return _sums(groups, plan, options, with_alone=any(run.with_alone for run in runs))


def _cells(runs: Sequence[StoredRun], owners: Sequence[_Owner], block_of: list[list[int]], plan: Plan) -> list[_Cell]:
    """Every run's cells, with their place in the joint plan and the change to its basis."""
    number = {owner: at for at, owner in enumerate(owners)}
    as_text = any(run.text_ids for run in runs)
    changes = [run.plan.parameters.change_to(plan.parameters) for run in runs]
    units = [plan.survey.places(run.plan.survey.units) if plan.survey and run.plan.survey else None for run in runs]
    return [
        _Cell(
            load=run.scores.loader(cell.key),
            summary=cell,
            owner=number[_Owner(at, cell.group)],
            block=block_of[at][cell.block],
            change=changes[at],
            as_text=as_text,
            units=units[at],
        )
        for at, run in enumerate(runs)
        for cell in run.cells
    ]


def _shared_subjects(
    engine: Engine, cells: Sequence[_Cell], names: Sequence[str], plan: Plan, absorbs: bool
) -> list[tuple[int, int]]:
    """The pairs of owners with a subject or a cluster in common. `names` are their runs'.

    A subject must not be in the same block twice. A cluster may be, with other subjects.
    """
    links, clashes = overlap(engine.spread(cells).map(_Cell.subjects), engine.tasks(len(names)))
    if plan.cluster:
        links |= overlap(engine.spread(cells).map(_Cell.clusters), engine.tasks(len(names))).links
    if clashes:
        (a, b, block), subjects = min(clashes.items())
        if absorbs:
            raise InputError(
                f"Subject {min(subjects)} has rows in both {names[a]} and {names[b]}, and would get a fixed effect in "
                "each. Fit all of its rows together: such a run extends only with new subjects."
            )
        raise InputError(
            f"Subject {min(subjects)} is in block {plan.block_labels[block]} of both {names[a]} and "
            f"{names[b]}, and would count twice. Leave out one run, or fit it again without the overlap."
        )
    return list(links)


def _keyed(cells: Sequence[_Cell], group_of: dict[int, int]) -> list[tuple[_Cell, Key]]:
    keyed = []
    parts = Counter[tuple[int, int]]()
    for cell in cells:
        place = group_of[cell.owner], cell.block
        keyed.append((cell, (*place, parts[place])))
        parts[place] += 1
    return keyed


def _moved(item: tuple[_Cell, Key]) -> tuple[int, Solved]:
    cell, key = item
    return key[0], Solved(cell.read(key), Dropped({}, []))


def _sums(groups: Bag[SolvedGroup], plan: Plan, options: Options, with_alone: bool) -> tuple[Plan, ScoredGroups]:
    route = Route.of(options, plan.is_ordinary)
    plan = replace(plan, is_ordinary=route.is_ordinary)
    setting = setting_of(plan, options, route, with_alone=with_alone)
    moments = sum_groups(groups, setting)
    if all(cell.point == "borrowed" for cell in moments.cells):
        raise FitError("None of these runs has an estimate of its own. Add the run that their --like named.")
    if plan.survey is not None:
        survey = plan.survey.with_subjects(over_groups(groups, len(plan.blocks), {}, surveys.count_subjects))
        survey.check()
        plan = replace(plan, survey=survey)
    return plan, ScoredGroups(groups, setting, moments, Attrition({}, {}, []))


def _groups(cells: Sequence[_Cell], labels: Sequence[str], links: list[tuple[int, int]]) -> dict[int, int]:
    """Give each owner's leader. Groups that share a subject are one, as are namesakes with no block in common."""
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
        if moved[head] == head:
            earlier.append(head)
    return {owner: moved[head] for owner, head in leader.items()}


def _all_blocks(runs: Sequence[StoredRun]) -> tuple[Blocks, list[list[int]]]:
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
        return Blocks(), [[0] for _ in runs]
    return _all_ranges(runs)


def _left_out(runs: Sequence[StoredRun], block_of: list[list[int]]) -> list[list[int]]:
    """The blocks that runs have left out for want of events. They must be left out of all."""
    left_out = {
        (places[at], y) for run, places in zip(runs, block_of, strict=True) for at, y in run.plan.blocks.left_out
    }
    for run, places in zip(runs, block_of, strict=True):
        if kept := [cell.block for cell in run.cells if places[cell.block] in dict(left_out)]:
            raise InputError(
                f"{run.name} has responses in block {run.plan.block_labels[kept[0]]}, which another run left out as "
                f"its outcome never varied there. Fit that one again with --like {run.name}."
            )
    return sorted(map(list, left_out))


def _all_ranges(runs: Sequence[StoredRun]) -> tuple[Blocks, list[list[int]]]:
    """Merge the runs' ranges of time. Those that overlap are one block, provided that they pair off one to one."""
    cuts = [run.plan.blocks for run in runs]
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
