"""The combine step: executors add up each group's cells, and the driver makes one GMM step of the sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.cells.solved import SolvedGroup, side_by_side
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import InputError, NoRootError, listing
from ddimm_spark.gmm import choice
from ddimm_spark.gmm.by_time import TimeSums, missed_by_splines, without_events
from ddimm_spark.gmm.clusters import in_two_clusters
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.summary import Key, Summary
from ddimm_spark.gmm.sums import MomentSums, Setting, sum_moments
from ddimm_spark.inference import combination
from ddimm_spark.inference.combination import Combination
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.overlap import Presence, overlap


class Counts(NamedTuple):
    """What the cells report beside their moments."""

    dropped_responses: dict[int, int]  # by reason
    dropped_subjects: dict[int, int]
    id_ranges: list[tuple[Any, Any]]  # each group's least and greatest
    extents: dict[int, Extent]  # by block
    failures: dict[tuple[int, int], NoRootError]  # the cells with no root, by group and block
    by_time: TimeSums | None

    @classmethod
    def nothing(cls) -> Counts:
        return cls({}, {}, [], {}, {}, None)


class Refinement(NamedTuple):
    passes: int = 0
    reason: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sums:
    """All the groups added up, with the scores still on the executors."""

    groups: Bag[SolvedGroup]
    setting: Setting
    moments: MomentSums | None  # None where no cell has a root
    counts: Counts
    replaced: Mapping[Key, Summary] = field(default_factory=dict)  # summaries that stand in for the groups' own
    refinement: Refinement = field(default_factory=Refinement)

    @property
    def cells(self) -> list[Summary]:
        return self.moments.cells if self.moments else []

    def total(self, function: Callable[[Group], Any]) -> Any:
        return over_groups(self.groups, len(self.setting.blocks), self.replaced, function)


class Fit(NamedTuple):
    job: Job
    combination: Combination
    dropped: list[dict[str, Any]]
    refinement: Refinement
    proportional_odds: Test | None = None


def over_groups(
    groups: Bag[SolvedGroup], n_blocks: int, replaced: Mapping[Key, Summary], function: Callable[[Group], Any]
) -> Any:
    """The merged value of a function over all groups."""
    return groups.flat_map(partial(side_by_side, n_blocks, replaced)).map(function).total("combining")


def setting_of(plan: Plan, options: Options, extends_a_run: bool = False, with_alone: bool = False) -> Setting:
    rule = options.rule(len(plan.blocks))
    return Setting(
        rule=rule,
        small_sample=options.small_sample,
        parameters=plan.parameters,
        blocks=plan.block_labels,
        groups=plan.group_labels,
        one_step=options.refine == 0 or not rule.seeks_common_root,
        extends_a_run=extends_a_run,
        with_alone=with_alone,
        compares_blocks=plan.compares_blocks,
    )


def add_up(job: Job, groups: Bag[SolvedGroup], with_alone: bool = False, step: str = "solving cells") -> Sums:
    """`step` is for the progress lines: a lazy engine does the work of the stages before only now."""
    setting = setting_of(job.plan, job.options, extends_a_run=job.like is not None, with_alone=with_alone)
    moments, counts = groups.map(partial(_of_group, setting)).total(step) or (None, None)
    if counts is None or (moments is None and not counts.extents):
        reasons = listing([job.cutter.reasons[at] for at in counts.dropped_responses]) if counts else "no rows"
        raise InputError(f"No response is left after those dropped for: {reasons}. Check the columns and --missing.")
    return Sums(groups, setting, moments, counts)


def _of_group(setting: Setting, item: SolvedGroup) -> tuple[MomentSums | None, Counts]:
    reported = reduce(merge, (solved._replace(scores=None) for solved in item[1]))
    group = next(side_by_side(len(setting.blocks), {}, item), None)
    counts = Counts(
        dropped_responses=reported.dropped.responses,
        dropped_subjects=reported.dropped.subjects(np.zeros(0) if group is None else group.subject_ids),
        id_ranges=[] if group is None else [(group.subject_ids[0], group.subject_ids[-1])],
        extents=reported.extents or {},
        failures=reported.failures or {},
        by_time=reported.by_time,
    )
    if group is None or (reported.failures and not setting.rule.seeks_common_root):
        return None, counts
    return sum_moments(group, setting), counts


def combine(job: Job, sums: Sums) -> Fit:
    """Solve the GMM step from the sums, and gather the job's warnings and dropped responses."""
    assert sums.moments is not None
    _check_groups_apart(job, sums)
    found, setting = combination.combine(sums.moments, sums.total, sums.setting, job.plan.design), sums.setting
    if sums.cells[0].point == "borrowed":
        found = combination.without_estimate(found)
    warnings = [*sums.refinement.warnings, *found.warnings]
    if setting.one_step and not sums.refinement.passes and (off := choice.off_the_lines(sums.moments, setting)):
        warnings.append(f"{off} {'Leave out --refine 0' if setting.rule.seeks_common_root else 'Add --refine'}.")
    counts = sums.counts
    if counts.by_time is not None and sums.cells[0].point != "borrowed":
        warnings += _doubts_of_curves(job.plan, counts.by_time, found.n_clusters)
    dropped = [
        {"reason": reason, "responses": counts.dropped_responses[at], "subjects": counts.dropped_subjects.get(at, 0)}
        for at, reason in enumerate(job.cutter.reasons)
        if at in counts.dropped_responses
    ]
    return Fit(job, replace(found, warnings=warnings), dropped, sums.refinement)


def _doubts_of_curves(plan: Plan, sums: TimeSums, n_subjects: int) -> Iterator[str]:
    curves, clock = plan.curves, plan.clock
    assert curves is not None and clock is not None
    edges = curves.on_axis(curves.splines.halves.edges)
    words = partial(curves.words, begins=edges[:-1], ends=edges[1:], clock=clock)
    if n_subjects <= curves.splines.count:
        yield (
            f"{n_subjects} {plan.parameters.unit}s are few for {curves.splines.count} splines a curve, so the bands "
            "may be too narrow. Use a smaller --curve-df."
        )
    if (empty := without_events(sums)).any():
        yield (
            f"{plan.encoding.outcome.name} never varies at {words(empty)}, for all subjects or for some "
            "kind of them. Do not trust the curves or their bands there. Use a smaller --curve-df, or leave those "
            "times out."
        )
    elif (missed := missed_by_splines(sums, curves.splines, n_subjects)).any():
        yield (
            f"The data turn faster than {curves.splines.count} splines can follow at {words(missed)}, "
            "so the bands may miss the true curves there. Use a larger --curve-df."
        )


def _check_groups_apart(job: Job, sums: Sums) -> None:
    """A hash keeps what it hashes apart by itself, and so do ranges of ids that do not meet."""
    cut, cluster, ranges = job.plan.groups, job.plan.cluster, sorted(sums.counts.id_ranges)
    groups = sums.groups.flat_map(partial(side_by_side, len(job.plan.blocks), {}))

    def in_two_groups(ids: Callable[[Group], Array]) -> tuple[str, str] | None:
        links = overlap(groups.map(lambda group: Presence(group.index, 0, ids(group))), job.group_tasks).links
        if not links:
            return None
        (a, b), examples = min(links.items())
        return min(examples), f"in two groups, {cut.labels[a]} and {cut.labels[b]} (--groups {job.options.groups})"

    ranges_meet = any(last >= first for (_, last), (first, _) in pairwise(ranges))
    if ranges_meet and (cluster or not cut.hashed) and (found := in_two_groups(attrgetter("subject_ids"))):
        if cut.hashed:
            raise in_two_clusters(found[0])
        raise InputError(
            f"Subject {found[0]} is {found[1]}. A group must hold whole subjects: use a column that is constant within "
            "a subject, or a count. If ids restart in each group, name two columns, as in --subject site,id."
        )
    if cluster and not cut.hashed and (found := in_two_groups(attrgetter("subjects"))):
        raise InputError(f"Some {cluster} is {found[1]}. A group must hold whole clusters: give --groups a count.")
