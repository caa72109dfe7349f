"""The combine step: executors add up each group's cells, and the driver makes one GMM step of the sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.cells.solved import SolvedGroup, side_by_side
from ddimm_spark.engines.base import Bag
from ddimm_spark.errors import InputError, listing
from ddimm_spark.gmm import one_pass
from ddimm_spark.gmm.cell_output import Seen
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.rules import Setting, average_of
from ddimm_spark.gmm.summary import Key, Summary, in_two_clusters
from ddimm_spark.gmm.sums import MomentSums
from ddimm_spark.inference import combination
from ddimm_spark.inference.combination import Combination
from ddimm_spark.options.fit import Options
from ddimm_spark.options.route import Route
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.overlap import Presence, overlap

FOR_THE_ORDINARY_ESTIMATE = "for the ordinary estimate and its errors"
_LARGE_STEP = 0.1  # a last step of more than this many standard errors gets a warning


class Attrition(NamedTuple):
    """The counts of what was dropped, and each group's range of ids."""

    dropped_responses: dict[int, int]  # by reason
    dropped_subjects: dict[int, int]
    id_ranges: list[tuple[Any, Any]]  # each group's least and greatest

    @classmethod
    def of(cls, dropped: Dropped, subjects: Array) -> Attrition:
        """Count what one group has lost."""
        id_ranges = [(subjects[subjects.argmin()], subjects[subjects.argmax()])] if len(subjects) else []
        return cls(dropped.responses, dropped.subjects(subjects), id_ranges)

    def by_reason(self, reasons: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {"reason": reason, "responses": self.dropped_responses[at], "subjects": self.dropped_subjects.get(at, 0)}
            for at, reason in enumerate(reasons)
            if at in self.dropped_responses
        ]


class Refinement(NamedTuple):
    passes: int = 0
    reason: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def limited(cls, passes: int, reason: str, last_step: float) -> Refinement:
        """Record passes that --refine may have cut short. The last step is in standard errors."""
        if last_step <= _LARGE_STEP:
            return cls(passes, reason)
        warning = f"The last of {passes} refinement(s) moved an estimate by {last_step:.2g} standard errors."
        return cls(passes, reason, (f"{warning} Raise --refine.",))


@dataclass(frozen=True)
class ScoredGroups:
    """All the groups added up, with the scores still on the executors."""

    groups: Bag[SolvedGroup]
    setting: Setting
    moments: MomentSums
    attrition: Attrition
    seen: Seen | None = None  # by the job's checks
    replaced: Mapping[Key, Summary] = field(default_factory=dict)  # summaries that stand in for the groups' own
    refinement: Refinement = field(default_factory=Refinement)

    @property
    def cells(self) -> list[Summary]:
        return self.moments.cells

    @property
    def n_bytes(self) -> int:
        """The most bytes that the scores can take, which is where they are dense."""
        return sum(cell.n_clusters * cell.b.nbytes for cell in self.cells)

    def total(self, function: Callable[[Group], Any]) -> Any:
        return over_groups(self.groups, len(self.setting.blocks), self.replaced, function)


class Fit(NamedTuple):
    job: Job
    scores: ScoredGroups
    combination: Combination
    dropped: list[dict[str, Any]]
    refinement: Refinement
    proportional_odds: Test | None = None
    cells: Bag[Assembled] | None = None  # None where a resumed job has skipped some


def over_groups(
    groups: Bag[SolvedGroup], n_blocks: int, replaced: Mapping[Key, Summary], function: Callable[[Group], Any]
) -> Any:
    """The merged value of a function over all groups."""
    return groups.flat_map(partial(side_by_side, n_blocks, replaced)).map(function).total("combining")


def sum_groups(groups: Bag[SolvedGroup], setting: Setting) -> MomentSums:
    return over_groups(groups, len(setting.blocks), {}, setting.sum_group)


def setting_of(
    plan: Plan, options: Options, route: Route, extends_a_run: bool = False, with_alone: bool = False
) -> Setting:
    return Setting(
        rule=route.rule_for(len(plan.blocks)),
        small_sample=options.small_sample,
        parameters=plan.parameters,
        blocks=plan.block_labels,
        groups=plan.group_labels,
        one_step=route.keeps_own_roots,
        extends_a_run=extends_a_run,
        with_alone=with_alone,
        compares_blocks=plan.compares_blocks,
    )


def nothing_left(job: Job, attrition: Attrition | None) -> InputError:
    reasons = listing([job.cutter.reasons[at] for at in attrition.dropped_responses]) if attrition else "no rows"
    return InputError(f"No response is left after those dropped for: {reasons}. Check the columns and --missing.")


def combine(job: Job, sums: ScoredGroups) -> Fit:
    """Solve the GMM step from the sums, and gather the job's warnings and dropped responses."""
    _check_groups_apart(job, sums)
    combined = combination.combine(sums.moments, sums.total, sums.setting, job.plan.design)
    if sums.cells[0].point == "borrowed":
        combined = combination.without_estimate(combined)
    warnings = [*sums.refinement.warnings, *combined.warnings, *_doubts(job, sums)]
    warnings += job.options.model.doubts(_responses_behind(job, combined))
    dropped = sums.attrition.by_reason(job.cutter.reasons)
    return Fit(job, sums, replace(combined, warnings=warnings), dropped, sums.refinement)


def _responses_behind(job: Job, combined: Combination) -> dict[str, float]:
    """Give about how many responses decide each coefficient: those of as many subjects as it has degrees of freedom."""
    parameters = job.plan.parameters
    of_a_subject = sum(cell.n_observations for cell in combined.cells) / combined.n_clusters
    subjects = combined.estimate.supported_df + 1
    return {parameters.names[at]: of_a_subject * subjects[at] for at in parameters.listed}


def _doubts(job: Job, sums: ScoredGroups) -> Iterator[str]:
    setting = sums.setting
    if setting.one_step and not sums.refinement.passes:
        error = one_pass.curvature_error(sums.cells, average_of(sums.moments, setting))
        remedy = "Leave out --refine 0." if setting.rule.seeks_common_root else "Add --refine."
        yield from one_pass.off_the_lines(error, "the cells'", remedy)
    correlation = getattr(job.options.model, "correlation", "independence")
    if correlation != "independence" and all(cell.n_observations == cell.n_subjects for cell in sums.cells):
        where = " in a block" if len(job.plan.blocks) > 1 else ""
        remedy = "Use fewer blocks." if where else "Check that --subject names what the responses have in common."
        if job.plan.cluster and not where:
            remedy = f"To correlate the rows of a cluster, give --subject {job.plan.cluster} and leave out --cluster."
        yield f"No subject has two responses{where}, so the {correlation} correlation does nothing. {remedy}"
    if sums.seen and sums.cells[0].point != "borrowed":
        for name, check in job.checks.items():
            yield from check.doubts(job.plan, sums.seen[name], sums.moments.n_clusters)


def _check_groups_apart(job: Job, sums: ScoredGroups) -> None:
    """Refuse a subject in two groups or clusters, and a cluster in two groups.

    The ids are not compared where no overlap is possible: among groups by their hash, the files of an ordinary fit, or
    groups whose ranges of ids do not meet.
    """
    cut, cluster = job.plan.groups, job.plan.cluster
    groups = sums.groups.flat_map(partial(side_by_side, len(job.plan.blocks), {}))

    def shared(ids: Callable[[Group], Array]) -> tuple[str, int, int] | None:
        """Find an id that two groups have, or two parts of one."""
        links = overlap(groups.map(lambda group: Presence(sum(group.source), 0, ids(group))), job.group_tasks).links
        return min(((min(examples), *pair) for pair, examples in links.items()), key=itemgetter(1, 2), default=None)

    def in_two_groups(a: int, b: int) -> str:
        return f"in two groups, {cut.labels[a]} and {cut.labels[b]} (--groups {job.options.groups})"

    ranges_meet = any(last >= first for (_, last), (first, _) in pairwise(sorted(sums.attrition.id_ranges)))
    if ranges_meet and (cluster or not cut.hashed) and (link := shared(attrgetter("subject_ids"))):
        if cut.hashed:
            raise in_two_clusters(link[0])
        raise InputError(
            f"Subject {link[0]} is {in_two_groups(*link[1:])}. A group must hold whole subjects: use a column that is "
            "constant within a subject, or a count. If ids restart in each group, name two columns, as in "
            "--subject site,id."
        )
    if cluster and not cut.hashed and (link := shared(attrgetter("subjects"))):
        raise InputError(
            f"Some {cluster} is {in_two_groups(*link[1:])}. A group must hold whole clusters: give --groups a count."
        )
