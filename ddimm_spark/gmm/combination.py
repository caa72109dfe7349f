"""Combining the cells. Executors take two looks at each group's scores; the driver sees only sums.

The first look gives the moments, and so the estimate. The second gives what depends on the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import FitError
from ddimm_spark.gmm import accuracy, adding, checks, influence
from ddimm_spark.gmm import nuisance as own
from ddimm_spark.gmm.adding import Adding, BlockSupport
from ddimm_spark.gmm.cells.group import Group
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.summary import Key, Summary
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.inference import Inference
from ddimm_spark.gmm.moments import Moments, Quadratic, Whitener, by_block
from ddimm_spark.gmm.stacked import Prominent, Stacked

MOST_MOMENTS = 5000

Total = Callable[[Callable[[Group], Any]], Any]  # the merged value of a function over all groups


class Setting(NamedTuple):
    rule: str
    small_sample: bool
    parameters: Parameters
    blocks: Sequence[str]
    groups: Sequence[str]
    one_step: bool = False  # the paper's way, in which scores stay where their cell left them
    piece: bool = False  # part of a larger whole, so it need not identify every coefficient
    with_alone: bool = False  # some cells were evaluated at their block's own root too


class Summed(NamedTuple):
    moments: Moments
    total: Array  # of the scores

    def centred(self, n: int) -> Moments:
        return replace(self.moments, V=self.moments.V - np.outer(self.total, self.total) / n)


class FirstLook(NamedTuple):
    sizes: dict[int, int]
    cells: list[Summary]
    added: Summed
    stacked: Summed | None
    alone: Summed | None
    rooted: set[int]  # the blocks that have a root of their own
    by_block: Quadratic | None  # for `paper`, which weights each group by itself
    unweighted: set[int]  # the coefficients to which some group could not give weights

    @property
    def n_subjects(self) -> int:
        return sum(self.sizes.values())


@dataclass(frozen=True)
class Combination:
    """Everything that later questions need, short of the data and the scores."""

    rule: str
    small_sample: bool
    estimate: Inference
    average: Inference | None
    objective: float  # of the fit test
    df: int
    group_sizes: dict[int, int]
    group_moments: dict[int, Moments]  # each group's share of the final p equations
    in_groups: Prominent
    stacked: Stacked | None
    alone: Stacked | None  # with each block at its own root, where `stacked` is at a common one
    rootless: list[int]  # the blocks that have no root of their own
    by_block: Quadratic | None  # the objective, with a theta for each block
    added_up: list[str]  # coefficients with moments that too few subjects carry to be weighted apart
    per_block: own.PerBlock | None
    cells: list[Summary]
    cell_estimates: dict[Key, Array]
    warnings: list[str]

    @property
    def n_subjects(self) -> int:
        return sum(self.group_sizes.values())

    @property
    def spare(self) -> int:
        """The moments beyond p whose weights were estimated."""
        return 0 if self.rule == "average" else self.df

    @property
    def sample(self) -> tuple[int, int] | None:
        return (self.n_subjects, n_centres(self.cells)) if self.small_sample else None

    @property
    def fit_test(self) -> Test | None:
        return difference((self.objective, self.df), (0.0, 0), self.sample)


def n_centres(cells: Sequence[Summary]) -> int:
    """How many means the scores were centred on: one for each group at its own roots, or else one in all."""
    return max(len({cell.group for cell in cells if cell.point == "own"}), 1)


def first_look(group: Group, setting: Setting) -> FirstLook:
    n, stacked, alone, objective, unweighted = len(group.subjects), None, None, None, set()
    if group.n_blocks * group.p <= MOST_MOMENTS:
        stacked = Summed(*group.moments(added=False))
        alone = Summed(*group.alone().moments(added=False)) if setting.with_alone else None
    if setting.rule == "paper" and stacked is not None:
        moments = stacked.moments
        whitener = Whitener(moments.V)
        checks.enough_subjects(n, 1, len(whitener.kept), group.n_blocks, group.p, setting.groups[group.index])
        objective = Quadratic.of(replace(moments, A=by_block(moments.A)), whitener)
        unweighted = set(whitener.unweighted(moments).tolist())
    return FirstLook(
        sizes={group.index: n},
        cells=[cell.summary for cell in group.cells],
        added=Summed(*group.moments(added=True)),
        stacked=stacked,
        alone=alone,
        rooted={cell.summary.block for cell in group.alone().cells if cell.summary.point != "borrowed"},
        by_block=objective,
        unweighted=unweighted,
    )


def average_of(first: FirstLook, setting: Setting) -> Estimator:
    everything = Adding.everything(len(setting.blocks), len(setting.parameters.names))
    return Estimator.weighted(first.added.centred(first.n_subjects), everything)


def _pooled(first: FirstLook, setting: Setting) -> Estimator:
    assert first.stacked is not None
    n_blocks = len(setting.blocks)
    sums = adding.for_weighting(BlockSupport.of(first.cells, n_blocks), setting.parameters, [range(n_blocks)])
    return Estimator.weighted(sums.moments(first.stacked.centred(first.n_subjects)), sums)


def _paper(first: FirstLook, setting: Setting) -> Estimator:
    """Each group puts in its own whitener and moments for the second look."""
    assert first.by_block is not None
    n_blocks, p = len(setting.blocks), len(setting.parameters.names)
    minimum = first.by_block.restricted(np.tile(np.eye(p), (n_blocks, 1))).minimise()
    return Estimator(Adding.nothing(n_blocks, p), Whitener(np.zeros((0, 0))), np.zeros(0), minimum, minimum.df)


class Choice(NamedTuple):
    """The estimator that the rule leads to, and the others that stand beside it."""

    rule: str
    main: Estimator
    average: Estimator
    weighted: Estimator | None  # for the fit test; None where there is none
    warnings: list[str]


def choose(first: FirstLook, setting: Setting) -> Choice:
    n, centres = first.n_subjects, n_centres(first.cells)
    n_blocks, p = len(setting.blocks), len(setting.parameters.names)
    if n - centres <= p:
        checks.enough_subjects(n, centres, p, 1, p)
    average = average_of(first, setting)
    if not setting.piece:
        checks.estimable(first.added.moments, first.cells, average.minimum, setting.parameters)
    if setting.rule == "average":
        pooled = None if first.stacked is None else _pooled(first, setting)
        enough = pooled is not None and len(pooled.whitener.kept) < n - centres
        return Choice("average", average, average, pooled if enough else None, [])
    if first.stacked is None:
        raise FitError(checks.too_many_moments(n_blocks, p, MOST_MOMENTS))
    if setting.rule == "pooled":
        pooled = _pooled(first, setting)
        checks.enough_subjects(n, centres, len(pooled.whitener.kept), n_blocks, p)
        return Choice("pooled", pooled, average, pooled, [])
    thin = checks.thin_in_a_group(first.cells, setting.parameters) or first.unweighted
    if thin and n_blocks * len(first.sizes) > 1:
        return Choice("average", average, average, None, [checks.averaged_instead(setting.parameters.names, thin)])
    paper = _paper(first, setting)
    return Choice("paper", paper, average, paper, [])


def combine(first: FirstLook, total: Total, setting: Setting) -> Combination:
    choice, n = choose(first, setting), first.n_subjects
    n_blocks, names = len(setting.blocks), setting.parameters.names
    cells = sorted(first.cells, key=lambda cell: cell.key)
    tasks = _tasks(first, choice, setting)
    responses = np.bincount([cell.block for cell in cells], [cell.n_observations for cell in cells], n_blocks)
    centres = [None if summed is None else summed.total / n for summed in (first.stacked, first.alone)]
    sums, details = total(partial(_second_look, tasks, centres, responses / responses.sum()))
    estimates = [part.inference(task) for part, task in zip(sums, tasks, strict=True)]

    # In one step, `average` weights nothing and so has no fit test.
    compares = choice.weighted is not None and not (choice.rule == "average" and setting.one_step)
    tested = choice.weighted.minimum if choice.weighted and compares else choice.average.minimum
    has_average = len(estimates) > 1 or (choice.rule != "paper" and n_blocks > 1 and not setting.one_step)
    shortened = choice.weighted.adding.shortened if choice.weighted and compares else np.zeros(len(names), dtype=bool)
    return Combination(
        rule=choice.rule,
        small_sample=tasks[0].corrected,
        estimate=estimates[0],
        average=estimates[-1] if has_average and choice.average.minimum.estimable.all() else None,
        objective=tested.objective,
        df=tested.df,
        group_sizes=dict(sorted(first.sizes.items())),
        group_moments=dict(sorted(details.groups.items())),
        in_groups=details.in_groups or Prominent.nobody(1, len(names)),
        stacked=_stacked(first.stacked, n, details.in_blocks, details.pull, n_blocks),
        alone=_stacked(first.alone, n, details.in_blocks_alone, details.pull, n_blocks),
        rootless=sorted(set(range(n_blocks)) - first.rooted),
        by_block=_by_block(first, choice),
        added_up=np.array(names)[shortened].tolist(),
        per_block=own.per_block(details.own, estimates[0], n_blocks),
        cells=cells,
        cell_estimates=own.of_cells(details.own, estimates[0], cells),
        warnings=[
            *checks.unidentified(choice.main.minimum, names),
            *choice.warnings,
            *checks.sample_size(choice.rule, tasks[0].corrected, first.sizes, choice.main.spare, n_blocks, len(names)),
            *checks.thin_terms(cells, setting.parameters, n_blocks),
        ],
    )


def _tasks(first: FirstLook, choice: Choice, setting: Setting) -> list[influence.Task]:
    """The main estimator's, and the average's if that is another."""
    n = first.n_subjects
    task = partial(
        influence.Task,
        parameters=setting.parameters,
        corrected=setting.small_sample and choice.rule != "paper",
        n_subjects=n,
    )
    average = task("average", choice.average, centre=first.added.total / n if setting.one_step else None)
    if choice.rule == "average" or (choice.rule == "pooled" and not choice.main.spare and not setting.one_step):
        return [average]
    assert first.stacked is not None
    centre = np.zeros_like(first.stacked.total) if choice.rule == "paper" else first.stacked.total / n
    main = task(choice.rule, choice.main, centre=centre)
    return [main, average] if choice.main.spare else [main]


def _second_look(
    tasks: Sequence[influence.Task], centres: Sequence[Array | None], block_shares: Array, group: Group
) -> tuple[tuple[influence.Sums, ...], influence.Details]:
    looks = [influence.Influences(group, task) for task in tasks]
    return tuple(look.sums() for look in looks), looks[0].details(centres[0], centres[1], block_shares)


def _stacked(
    summed: Summed | None, n: int, prominent: Prominent | None, pull: Array | None, n_blocks: int
) -> Stacked | None:
    if summed is None:
        return None
    return Stacked(
        moments=summed.centred(n),
        total=summed.total,
        prominent=prominent or Prominent.nobody(n_blocks, summed.moments.A.shape[1]),
        pull=np.zeros_like(summed.total) if pull is None else pull,
    )


def _by_block(first: FirstLook, choice: Choice) -> Quadratic | None:
    if choice.rule == "paper":
        return first.by_block
    if choice.weighted is None or first.stacked is None:
        return None
    sums, moments = choice.weighted.adding, first.stacked.moments
    rows = choice.weighted.whitener(sums(np.column_stack([sums.tied(by_block(moments.A)), moments.b])))
    return Quadratic(rows, len(rows))


def reason_to_settle(first: FirstLook, setting: Setting) -> str | None:
    estimators = [average_of(first, setting)]
    if setting.rule == "pooled" and first.stacked is not None:
        estimators.append(_pooled(first, setting))
    return accuracy.reason_to_settle(first.cells, estimators, setting.parameters)


def off_the_lines(first: FirstLook, setting: Setting) -> str | None:
    """Words for an estimate that is too far from where the cells' straight lines were drawn."""
    weighted = setting.rule != "average" and len(setting.blocks) > 1
    error = 1.5 * accuracy.bend_error(first.cells, average_of(first, setting).minimum, setting.parameters, weighted)
    if error <= accuracy.OFF_THE_LINES:
        return None
    return (
        "The estimate rests on straight lines through the cells' equations, drawn far enough from it that it may "
        f"be off by up to {error:.2g} standard errors."
    )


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
