"""The whole combination: the rule's estimate from the sums, and then a second visit to the scores for its errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import OWN
from ddimm_spark.equations.kernel.loading import KERNELS
from ddimm_spark.gmm import checks
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.gmm.rules import AVERAGE, Choice, Rule, Setting
from ddimm_spark.gmm.summary import Key, Summary
from ddimm_spark.gmm.sums import Influential, MomentSums, RawMoments, Stacked, n_centres
from ddimm_spark.gmm.visible import SMALL_SAMPLE
from ddimm_spark.inference import doubts, nuisance, per_block, replicates, surveys
from ddimm_spark.inference.designs import InfluenceSums, Replicates, SamplingDesign, Subjects
from ddimm_spark.inference.details import BlockFacts, Details, Visible, details
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.influence import Influences, InfluenceTask, InformationShares
from ddimm_spark.inference.per_block import PerBlock
from ddimm_spark.inference.shares import Shares

Total = Callable[[Callable[[Group], Any]], Any]  # the merged value of a function over all groups


@dataclass(frozen=True)
class Combination:
    """Everything that later questions need, short of the data and the scores."""

    rule: Rule
    small_sample: bool
    estimate: Inference
    average: Inference | None
    objective: float  # of the fit test
    df: int
    n_subjects: int
    group_sizes: dict[int, int]  # in clusters, where there are such
    group_moments: dict[int, Moments]  # each group's share of the final p equations
    in_groups: Influential
    stacked: Stacked | None
    alone: Stacked | None  # with each block at its own root, where `stacked` is at a common one
    rootless: list[int]  # the blocks that have no root of their own
    by_block: Quadratic | None  # the objective, with a theta for each block
    added_up: list[str]  # coefficients with moments that too few subjects carry to be weighted apart
    per_block: PerBlock | None
    on_curves: csr_array | None  # each subject's information, where the estimate keeps all their influences
    cells: list[Summary]
    cell_estimates: dict[Key, Array]
    warnings: list[str]

    @property
    def n_clusters(self) -> int:
        """The number of clusters, or of subjects where they are not clustered."""
        return sum(self.group_sizes.values())

    @property
    def overidentifying(self) -> int:
        """The moments beyond p whose weights were estimated."""
        return 0 if self.rule.adds_blocks else self.df

    @property
    def sample(self) -> tuple[int, int] | None:
        return (self.n_clusters, n_centres(self.cells)) if self.small_sample else None

    @property
    def kernel(self) -> str | None:
        """The slower of the kernels that the cells ran on, if they say."""
        return max({cell.kernel for cell in self.cells if cell.kernel}, key=KERNELS.index, default=None)

    def coefficients(self) -> Inference:
        """Give the shared coefficients, and then each block's own."""
        if self.per_block is None:
            return self.estimate
        return self.per_block.beside(self.estimate)

    @property
    def fit_test(self) -> Test | None:
        return difference((self.objective, self.df), (0.0, 0), self.sample)


def combine(sums: MomentSums, total: Total, setting: Setting, survey: SamplingDesign | None) -> Combination:
    """Choose the estimate from the sums, and find its errors through `total`, which reaches the executors' scores."""
    parameters = setting.parameters
    n = sums.n_clusters
    p = len(parameters.names)
    n_blocks = len(setting.blocks)
    cells = sorted(sums.cells, key=lambda cell: cell.key)

    choice = setting.choose(sums)
    tasks = influence_tasks(sums, total, choice, setting, survey)
    influences, kept = total(_influences_for(tasks, sums, n_blocks))
    visible = Visible.joined(kept.visible)
    shares = Shares.of(visible.deletions, choice.average.weights, parameters.shared_basis, n)
    estimates = [
        replace(_inference(task, shift, summed, cells), shares=shares)
        for task, (shift, summed) in zip(tasks, influences, strict=True)
    ]

    is_corrected = tasks[0].corrected or survey is not None
    warnings = [
        *checks.unidentified(choice.main.minimum, parameters),
        *choice.warnings,
        *choice.rule.doubts(sums, setting, choice.main.overidentifying, is_corrected),
        *checks.scattered_terms(cells, parameters, n_blocks),
    ]
    of_blocks, ids_in_blocks = nuisance.per_block(kept.nuisance, estimates[0], n_blocks)
    if survey is None and (estimates[0].most_df <= 0).all() and choice.main.minimum.estimable.any():
        warnings.append(
            f"No standard error can be had: all the events, or all the responses without one, are those of a single "
            f"{parameters.unit}. Check the outcome."
        )
    elif choice.main.minimum.estimable.all():
        warnings += doubts.few_subjects(estimates[0], visible.ids, parameters, n)
        if of_blocks is not None:
            warnings += per_block.few_subjects(of_blocks, estimates[0], ids_in_blocks, parameters, setting.blocks)
    if survey is not None:
        of_subjects = estimates[0]
        shares = shares.with_lone(surveys.in_one_psu(survey, of_subjects.theta, cells, total, parameters))
        estimates = [replace(estimate, shares=shares) for estimate in estimates]
        leverages = tasks[0].information.shares(visible.deletions, len(visible.ids))[OWN]
        warnings += surveys.check(survey, estimates[0], of_subjects, cells, setting)
        warnings += surveys.dominant_subjects(leverages, visible.ids, of_subjects, n)
    has_average = len(estimates) > 1 or (n_blocks > 1 and not setting.one_step)
    # In one step, `average` weights nothing, and so has no fit test.
    tested = None if choice.rule.adds_blocks and setting.one_step else choice.weighted
    return Combination(
        rule=choice.rule,
        small_sample=tasks[0].corrected,
        estimate=estimates[0],
        average=estimates[-1] if has_average and choice.average.minimum.estimable.all() else None,
        objective=(tested or choice.average).minimum.objective,
        df=(tested or choice.average).minimum.df,
        n_subjects=sums.n_subjects,
        group_sizes=dict(sorted(sums.sizes.items())),
        group_moments=dict(sorted(kept.groups.items())),
        in_groups=Influential.joined(kept.in_groups or [Influential.nobody(p, p)]),
        stacked=_stacked(sums.stacked, n, kept.in_blocks, kept.pull),
        alone=_stacked(sums.alone, n, kept.in_blocks_alone, kept.pull),
        rootless=sorted(set(range(n_blocks)) - sums.rooted),
        by_block=choice.rule.by_block(sums, choice.weighted),
        added_up=np.array(parameters.names)[tested.adding.shortened].tolist() if tested else [],
        per_block=of_blocks,
        on_curves=vstack([rows for _, rows in sorted(kept.on_curves.items())], "csr") if kept.on_curves else None,
        cells=cells,
        cell_estimates=nuisance.of_cells(kept.nuisance, estimates[0], cells),
        warnings=warnings,
    )


def _inference(task: InfluenceTask, shift: Array, sums: InfluenceSums | None, cells: Sequence[Summary]) -> Inference:
    minimum = task.estimator.minimum
    sums = sums or task.design.sums(replicates.steps(cells, minimum.theta))
    return task.design.inference(minimum.theta + shift, sums).only(minimum.estimable)


def influence_tasks(
    sums: MomentSums, total: Total, choice: Choice, setting: Setting, survey: SamplingDesign | None
) -> list[InfluenceTask]:
    """Give the main estimator's task, and the average's if that is another."""
    n = sums.n_clusters
    corrected = setting.small_sample and choice.rule.has_jackknife and survey is None
    information = InformationShares(setting.parameters.to_working @ choice.average.weights, setting.parameters, n)
    if corrected and sums.n_deletions and n > SMALL_SAMPLE:
        information = replace(information, one_by_one=total(information.count))
    with_events = int(sums.with_events.min())

    def task(rule: Rule, estimator: Estimator, centre: Array | None) -> InfluenceTask:
        most_df = min(n - estimator.overidentifying, with_events) - 1
        design = survey or Subjects(n, most_df, corrected, estimator.minimum.errors)
        return InfluenceTask(rule, estimator, information, corrected, centre, design)

    of_average = task(AVERAGE, choice.average, sums.added.total / n if setting.one_step else None)
    if choice.main is choice.average or not (choice.main.overidentifying or setting.one_step):
        return [of_average]
    main = task(choice.rule, choice.main, choice.rule.centre(sums))
    return [main, of_average] if choice.main.overidentifying else [main]


def _influences_for(tasks: Sequence[InfluenceTask], sums: MomentSums, n_blocks: int) -> Callable[[Group], Any]:
    """Make the function that each group runs."""
    responses = np.bincount([cell.block for cell in sums.cells], [cell.n_observations for cell in sums.cells], n_blocks)
    centres = [None if summed is None else summed.total / sums.n_clusters for summed in (sums.stacked, sums.alone)]
    facts = BlockFacts(centres[0], centres[1], responses / responses.sum(), len(sums.sizes))

    def of_group(group: Group) -> tuple[tuple[tuple[Array, InfluenceSums | None], ...], Details]:
        each = [Influences(group, task) for task in tasks]
        summed = tuple((one.shift, None if isinstance(one.task.design, Replicates) else one.sums()) for one in each)
        return summed, details(group, each[0], facts)

    return of_group


def _stacked(
    summed: RawMoments | None, n: int, influential: list[Influential] | None, pull: Array | None
) -> Stacked | None:
    if summed is None:
        return None
    return Stacked(
        moments=summed.centred(n),
        total=summed.total,
        influential=Influential.joined(influential or [Influential.nobody(*summed.moments.A.shape)]),
        pull=np.zeros_like(summed.total) if pull is None else pull,
    )


def without_estimate(combination: Combination) -> Combination:
    """Blank the answers of data with no root, whose lines were drawn at another run's estimate to be combined later."""
    own = combination.per_block
    return replace(
        combination,
        estimate=combination.estimate.only(np.zeros(len(combination.estimate.theta), dtype=bool)),
        average=None,
        objective=0.0,
        df=0,
        by_block=None,
        added_up=[],
        per_block=own and own._replace(value=own.value * np.nan),
        warnings=[],
    )
