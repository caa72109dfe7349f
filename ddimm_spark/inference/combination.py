"""The whole combination: the rule's estimate from the sums, and then a second visit to the scores for its errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from ddimm_spark.arrays import Array
from ddimm_spark.equations.kernel.loading import KERNELS
from ddimm_spark.gmm import checks
from ddimm_spark.gmm.choice import Choice, choose
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.leverage import SMALL_SAMPLE
from ddimm_spark.gmm.moments import Moments, Quadratic, by_block
from ddimm_spark.gmm.rule import Rule
from ddimm_spark.gmm.summary import Key, Summary
from ddimm_spark.gmm.sums import Influential, MomentSums, Setting, Stacked, Summed, n_centres
from ddimm_spark.inference import nuisance, replicates, surveys
from ddimm_spark.inference.designs import InfluenceSums, Replicates, SamplingDesign, Subjects
from ddimm_spark.inference.details import BlockFacts, Details, details
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.influence import Influences, InfluenceTask, OneByOne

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
    per_block: nuisance.PerBlock | None
    on_curves: csr_array | None  # each subject's information, where the estimate keeps all their influences
    cells: list[Summary]
    cell_estimates: dict[Key, Array]
    warnings: list[str]

    @property
    def n_clusters(self) -> int:
        """The subjects, where they are not clustered."""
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
        """None where no cell says."""
        return max({cell.kernel for cell in self.cells if cell.kernel}, key=KERNELS.index, default=None)

    def coefficients(self) -> Inference:
        """The shared ones, and then each block's own."""
        if self.per_block is None:
            return self.estimate
        return self.per_block.beside(self.estimate)

    @property
    def fit_test(self) -> Test | None:
        return difference((self.objective, self.df), (0.0, 0), self.sample)


def combine(sums: MomentSums, total: Total, setting: Setting, survey: SamplingDesign | None) -> Combination:
    """`total` reaches the scores, which stay on the executors."""
    choice, n, n_blocks = choose(sums, setting), sums.n_clusters, len(setting.blocks)
    cells, tasks = sorted(sums.cells, key=lambda cell: cell.key), influence_tasks(sums, total, choice, setting, survey)
    influences, kept = total(_influences_for(tasks, sums, n_blocks))
    estimates = [
        _inference(task, shift, summed, cells) for task, (shift, summed) in zip(tasks, influences, strict=True)
    ]
    doubts = [] if survey is None else surveys.check(survey, estimates[0], cells, total, setting)
    has_average = len(estimates) > 1 or (n_blocks > 1 and not setting.one_step)
    tested, n_equations = _tested(choice, setting), len(next(iter(kept.groups.values())).b)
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
        in_groups=kept.in_groups or Influential.nobody(n_equations, len(estimates[0].theta)),
        stacked=_stacked(sums.stacked, n, kept.in_blocks, kept.pull),
        alone=_stacked(sums.alone, n, kept.in_blocks_alone, kept.pull),
        rootless=sorted(set(range(n_blocks)) - sums.rooted),
        by_block=_by_block(sums, choice),
        added_up=np.array(setting.parameters.names)[tested.adding.shortened].tolist() if tested else [],
        per_block=nuisance.per_block(kept.nuisance, estimates[0], n_blocks),
        on_curves=vstack([rows for _, rows in sorted(kept.on_curves.items())], "csr") if kept.on_curves else None,
        cells=cells,
        cell_estimates=nuisance.of_cells(kept.nuisance, estimates[0], cells),
        warnings=[*_warnings(sums, choice, setting, corrected=tasks[0].corrected or survey is not None), *doubts],
    )


def _inference(task: InfluenceTask, shift: Array, sums: InfluenceSums | None, cells: Sequence[Summary]) -> Inference:
    minimum, design = task.estimator.minimum, task.design
    sums = sums or design.sums(replicates.steps(cells, minimum.theta))
    return design.inference(minimum.theta + shift, sums).only(minimum.estimable)


def _tested(choice: Choice, setting: Setting) -> Estimator | None:
    """The estimator behind the fit test. In one step, `average` weights nothing and so has none."""
    return None if choice.rule.adds_blocks and setting.one_step else choice.weighted


def _warnings(sums: MomentSums, choice: Choice, setting: Setting, corrected: bool) -> list[str]:
    parameters, n_blocks = setting.parameters, len(setting.blocks)
    return [
        *checks.unidentified(choice.main.minimum, parameters),
        *choice.warnings,
        *checks.sample_size(choice.rule, corrected, sums.sizes, choice.main.overidentifying, n_blocks, parameters),
        *checks.sparse_terms(sums.cells, parameters, n_blocks),
    ]


def influence_tasks(
    sums: MomentSums, total: Total, choice: Choice, setting: Setting, survey: SamplingDesign | None
) -> list[InfluenceTask]:
    """The main estimator's, and the average's if that is another."""
    n, corrected = sums.n_clusters, setting.small_sample and choice.rule.has_jackknife and survey is None

    def task(rule: Rule, estimator: Estimator, centre: Array | None) -> InfluenceTask:
        errors = estimator.minimum.errors
        most_df = np.full(len(errors), n - estimator.overidentifying - 1.0) if corrected else None
        design = survey or Subjects(n, most_df, errors)
        return InfluenceTask(rule, estimator, setting.parameters, corrected, n, centre, design)

    tasks = [task(Rule.AVERAGE, choice.average, sums.added.total / n if setting.one_step else None)]
    if not choice.rule.adds_blocks and (choice.main.overidentifying or setting.one_step):
        assert sums.stacked is not None
        centre = np.zeros_like(sums.stacked.total) if choice.rule.weights_each_group else sums.stacked.total / n
        tasks = [task(choice.rule, choice.main, centre), *(tasks if choice.main.overidentifying else [])]
    if corrected and sums.n_deletions and n > SMALL_SAMPLE:
        counts = total(partial(_count_deleted, tasks))
        return [replace(one, one_by_one=count) for one, count in zip(tasks, counts, strict=True)]
    return tasks


def _count_deleted(tasks: Sequence[InfluenceTask], group: Group) -> tuple[OneByOne, ...]:
    return tuple(task.count_deleted(group) for task in tasks)


def _influences_for(tasks: Sequence[InfluenceTask], sums: MomentSums, n_blocks: int) -> Callable[[Group], Any]:
    """The function that each group runs."""
    blocks, responses = [cell.block for cell in sums.cells], [cell.n_observations for cell in sums.cells]
    block_shares = np.bincount(blocks, responses, n_blocks) / sum(responses)
    centres = [None if summed is None else summed.total / sums.n_clusters for summed in (sums.stacked, sums.alone)]
    n_groups = len(sums.sizes)

    def of_group(group: Group) -> tuple[tuple[tuple[Array, InfluenceSums | None], ...], Details]:
        found = [Influences(group, task) for task in tasks]
        summed = tuple((one.shift, None if isinstance(one.task.design, Replicates) else one.sums()) for one in found)
        return summed, details(group, found[0], BlockFacts(centres[0], centres[1], block_shares, n_groups))

    return of_group


def _stacked(summed: Summed | None, n: int, influential: Influential | None, pull: Array | None) -> Stacked | None:
    if summed is None:
        return None
    return Stacked(
        moments=summed.centred(n),
        total=summed.total,
        influential=influential or Influential.nobody(*summed.moments.A.shape),
        pull=np.zeros_like(summed.total) if pull is None else pull,
    )


def _by_block(sums: MomentSums, choice: Choice) -> Quadratic | None:
    if choice.rule.weights_each_group:
        return sums.by_block
    if choice.weighted is None or sums.stacked is None:
        return None
    added, moments = choice.weighted.adding, sums.stacked.moments
    rows = choice.weighted.whitener(added(np.column_stack([added.tied(by_block(moments.A)), moments.b])))
    return Quadratic(rows, len(rows))


def without_estimate(found: Combination) -> Combination:
    """For data with no root, whose lines were drawn at another run's estimate only to be combined later."""
    unknown = np.zeros(len(found.estimate.theta), dtype=bool)
    return replace(
        found,
        estimate=found.estimate.only(unknown),
        average=None,
        objective=0.0,
        df=0,
        by_block=None,
        added_up=[],
        per_block=found.per_block and found.per_block._replace(value=found.per_block.value * np.nan),
        warnings=[],
    )
