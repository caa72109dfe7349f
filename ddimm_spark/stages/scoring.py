"""From the scores that the last pass has kept to their sums: profiled, and brought into the plan's groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ddimm_spark.arrays import merge
from ddimm_spark.cells.solved import Solved, SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import FitError
from ddimm_spark.gmm import dealing
from ddimm_spark.gmm.cell_output import CellOutput, CellTotals, SubjectRows
from ddimm_spark.gmm.profiling import Profile, summarise
from ddimm_spark.gmm.summary import EvaluatedAt
from ddimm_spark.gmm.sums import moments_of_whole
from ddimm_spark.inference.per_block import scores_with_parts
from ddimm_spark.plan.cuts import Groups
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.combine import ScoredGroups, setting_of, sum_groups
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.passes import Passes, ScoredCell
from ddimm_spark.stages.roots import ALONE, TOGETHER, Root, Which


def sum_scores(
    passes: Passes, root: Root, point: EvaluatedAt, notes: Mapping[int, str], with_alone: bool
) -> ScoredGroups:
    """Profile the scores that the last pass has kept, bring them into the plan's groups, and sum them."""
    job = passes.job
    plan = job.plan
    assert root.scored_at is not None and passes.census.attrition is not None
    if not passes.kept_every_needed_deletion:
        passes.evaluate(root.model, root.scored_at, with_scores=True)
    assert passes.scored is not None
    profiles: dict[Which, Profile] = {}
    for kind, search in root.searches:
        for block in search.blocks:
            if faults := passes.faults.get((kind, block)):
                raise FitError(plan.of_the_whole(min(faults)))
            params, scope = root.scored_at[kind, block]
            equations = passes.equations(root.model, block, scope)
            is_root = point == "shared" and search.is_solved_in(block)
            profile = Profile.of(equations, params, passes.totals[kind, block], plan.parameters, point, is_root)
            profiles[kind, block] = profile._replace(notes=[*profile.notes, *filter(None, [notes.get(block)])])
    totals = {block: passes.totals[TOGETHER, block] for block in passes.extents}
    setting = setting_of(plan, job.options, job.route, extends_a_run=job.like is not None, with_alone=with_alone)
    profiler = _Profiler(plan.parameters, profiles, with_alone, passes.count + 1 if job.route.is_ordinary else 0)

    if job.route.leaves_scores_in_cells(len(plan.blocks), job.options.out is not None):
        # The last pass has summed A, b and V already, and the scores can stay in their cells.
        groups = passes.scored.flat_map(profiler.part_of_whole)
        whole = summarise(totals[0], profiles[TOGETHER, 0], plan.parameters, key=(0, 0, 0))
        moments = moments_of_whole(
            replace(whole, iterations=profiler.iterations), totals[0].n_deletions, plan.compares_blocks
        )
    else:
        if job.route.is_ordinary:
            outputs = _dealt(job, passes.scored, totals)
        else:
            outputs = job.by_group(passes.scored.map(lambda cell: (cell.group, cell.outputs)), "combining")
        groups = outputs.map(profiler.group)
        if job.engine.shares_memory:
            groups = job.keep(groups, _bytes_of_scores)
        moments = sum_groups(groups, setting)
    seen = reduce(merge, (block.seen for block in totals.values()))
    return ScoredGroups(groups, setting, moments, passes.census.attrition, seen)


@dataclass(frozen=True)
class _Profiler:
    """Makes `Scores` of the cells' outputs. It is sent to the executors."""

    parameters: Parameters
    profiles: Mapping[Which, Profile]
    with_alone: bool
    iterations: int

    def part_of_whole(self, cell: ScoredCell) -> Iterator[SolvedGroup]:
        """Profile a cell that holds whole subjects, and so needs no other to find their influences."""
        for which, output in cell.outputs.items():
            profile = self.profiles[which]
            scores = scores_with_parts(output, profile, self.parameters, (0, 0, cell.group), with_own_errors=False)
            yield 0, [Solved(scores, Dropped({}, []))]

    def group(self, item: tuple[int, Sequence[Mapping[Which, CellOutput]]]) -> SolvedGroup:
        group, cells = item
        return group, [self._cell(group, outputs) for outputs in cells if outputs]

    def _cell(self, group: int, outputs: Mapping[Which, CellOutput]) -> Solved:
        at_points = {}
        for (kind, block), output in outputs.items():
            if profile := self.profiles.get((kind, block)):
                at_points[kind] = scores_with_parts(output, profile, self.parameters, (group, block, 0))
        scores = at_points[TOGETHER]
        alone = at_points.get(ALONE)
        if alone is None and self.with_alone:  # its block has no root alone
            alone = replace(scores, summary=replace(scores.summary, point="borrowed"))
        summary = replace(scores.summary, iterations=self.iterations)
        return Solved(replace(scores, summary=summary, alone=alone), Dropped({}, []))


def _dealt(
    job: Job, scored: Bag[ScoredCell], totals: Mapping[int, CellTotals]
) -> Bag[tuple[int, list[dict[Which, CellOutput]]]]:
    """Deal the scores into groups by the subjects' hash, where those of other blocks and other runs can meet them."""
    groups = job.plan.groups
    rows = scored.flat_map(partial(_deal, groups)).by_key(job.engine.tasks(len(groups)), "combining")
    return rows.map(partial(_gather, totals))


def _deal(groups: Groups, cell: ScoredCell) -> Iterator[tuple[int, tuple[int, SubjectRows]]]:
    for (_, block), output in cell.outputs.items():
        codes = groups.of_independent(output.rows.subjects)
        for group in np.unique(codes).tolist():
            yield group, (block, dealing.rows_at(output.rows, np.flatnonzero(codes == group)))


def _gather(
    totals: Mapping[int, CellTotals], item: tuple[int, Sequence[tuple[int, SubjectRows]]]
) -> tuple[int, list[dict[Which, CellOutput]]]:
    group, parts = item
    by_block: dict[int, list[SubjectRows]] = {}
    for block, rows in parts:
        by_block.setdefault(block, []).append(rows)
    return group, [{(TOGETHER, block): dealing.gathered(rows, totals[block])} for block, rows in by_block.items()]


def _bytes_of_scores(group: SolvedGroup) -> int:
    return sum(cell.scores.u.nbytes * (2 if cell.scores.alone else 1) for cell in group[1] if cell.scores)
