"""The three rules of combination: which moments the GMM step is given, and how they are weighted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import FitError, listing
from ddimm_spark.gmm import adding, checks
from ddimm_spark.gmm.adding import Adding
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Quadratic, Whitener, by_block
from ddimm_spark.gmm.sums import MOST_MOMENTS, MomentSums, n_centres, sum_moments
from ddimm_spark.gmm.support import BlockSupport

# Subjects for each moment, below which a rule gets a warning.
_FOR_PAPER, _UNCORRECTED, _CORRECTED = 30, 10, 2
_FEWER_BLOCKS = "Use fewer blocks, or --combine average."


class Setting(NamedTuple):
    """All that a combination needs to know of its job."""

    rule: Rule
    small_sample: bool
    parameters: Parameters
    blocks: Sequence[str]
    groups: Sequence[str]
    one_step: bool = False  # the paper's way, in which scores stay where their cell left them
    extends_a_run: bool = False  # by --like, so it need not identify every coefficient
    with_alone: bool = False  # some cells were evaluated at their block's own root too
    compares_blocks: bool = True

    def sum_group(self, group: Group) -> MomentSums:
        return self.rule.sum_group(group, self)

    def choose(self, sums: MomentSums) -> Choice:
        """Apply the rule, once the checks show that the data identify the coefficients."""
        if not self.extends_a_run:
            checks.estimable(sums, self.parameters)
        return self.rule.choose(sums, self, average_of(sums, self))


class Choice(NamedTuple):
    """The estimator that a rule leads to, and the others that stand beside it."""

    rule: Rule  # the average, where the one that was asked for has no weights
    main: Estimator
    average: Estimator
    weighted: Estimator | None  # for the fit test; None where there is none
    warnings: list[str]


@dataclass(frozen=True)
class Rule(ABC):
    name: ClassVar[str]
    adds_blocks: ClassVar[bool] = False  # whether a subject's scores are added over the blocks, and not stacked
    seeks_common_root: ClassVar[bool] = True  # in further passes. If not, each cell needs a root, and keeps its scores.
    has_jackknife: ClassVar[bool] = True

    def __str__(self) -> str:
        return self.name

    def sum_group(self, group: Group, setting: Setting) -> MomentSums:
        """Give one group's part of the sums."""
        return sum_moments(group, setting.compares_blocks, setting.with_alone)

    @abstractmethod
    def choose(self, sums: MomentSums, setting: Setting, average: Estimator) -> Choice: ...

    def check_size(self, n_blocks: int, p: int) -> None:
        """Refuse more moments than V can be formed for."""
        if n_blocks * p > MOST_MOMENTS:
            raise FitError(
                f"{n_blocks:,} blocks of {p:,} coefficients make {n_blocks * p:,} moments, over the limit of "
                f"{MOST_MOMENTS:,}. Use at most {max(MOST_MOMENTS // p, 1):,} blocks, or --combine average."
            )

    def estimators(self, sums: MomentSums, setting: Setting) -> list[Estimator]:
        """Give the estimators that one pass must be enough for, with the average first."""
        return [average_of(sums, setting)]

    def centre(self, sums: MomentSums) -> Array:
        """The mean that is taken off the stacked scores."""
        assert sums.stacked is not None
        return sums.stacked.total / sums.n_clusters

    def for_group(self, estimator: Estimator, group: Group) -> Estimator:
        """Give the estimator whose weights this group's scores have."""
        return estimator

    def by_block(self, sums: MomentSums, weighted: Estimator | None) -> Quadratic | None:
        """The objective, with a theta for each block."""
        if weighted is None or sums.stacked is None:
            return None
        added, moments = weighted.adding, sums.stacked.moments
        rows = weighted.whitener(added(np.column_stack([added.tied(by_block(moments.A)), moments.b])))
        return Quadratic(rows, len(rows))

    def doubts(self, sums: MomentSums, setting: Setting, overidentifying: int, is_corrected: bool) -> Iterator[str]:
        """Warn of too few subjects for the moments."""
        n = sums.n_clusters
        units = f"{setting.parameters.unit}s"
        kept = overidentifying + setting.parameters.n_effects
        if not is_corrected and n < _UNCORRECTED * kept:
            what = f"{kept:,} {'moments' if overidentifying else 'coefficients'}"
            yield f"With {n:,} {units} for {what}, intervals are too narrow without the small-sample correction."
        elif overidentifying and n < _CORRECTED * kept:
            yield f"With {n:,} {units} for {kept:,} moments, the weights are noisy. {_FEWER_BLOCKS}"

    def disagreeing(self, n_blocks: int) -> str:
        """Say who disagrees when the fit test rejects."""
        return "blocks"


class Average(Rule):
    """Groups and blocks are all added up. The blocks are weighted only for the fit test."""

    name = "average"
    adds_blocks = True

    def choose(self, sums: MomentSums, setting: Setting, average: Estimator) -> Choice:
        return Choice(self, average, average, None if sums.stacked is None else _pooled(sums, setting, average), [])

    def check_size(self, n_blocks: int, p: int) -> None:
        """Allow any size, since this rule forms no V of the blocks."""


class PooledWeights(Rule):
    """Groups are added up, and then the blocks are weighted."""

    name = "pooled"

    def choose(self, sums: MomentSums, setting: Setting, average: Estimator) -> Choice:
        n_blocks = len(setting.blocks)
        self.check_size(n_blocks, len(setting.parameters.names))
        if (pooled := _pooled(sums, setting, average)) is not None:
            return Choice(self, pooled, average, pooled, [])
        unit = setting.parameters.unit
        if lone := checks.without_variance(sums, setting.parameters, n_blocks):
            cause = f"One {unit} alone carries {setting.parameters.words(lone)}, which leaves no weights for the blocks"
            remedy = "Merge rare levels."
        else:
            cause = f"{sums.n_clusters:,} {unit}s are too few to weight {n_blocks:,} blocks"
            remedy = _FEWER_BLOCKS
        warning = f"{cause}, so this is the average estimate and not the pooled one. {remedy}"
        return Choice(AVERAGE, average, average, None, [warning])

    def estimators(self, sums: MomentSums, setting: Setting) -> list[Estimator]:
        average = average_of(sums, setting)
        pooled = None if sums.stacked is None else _pooled(sums, setting, average)
        return [average] if pooled is None or pooled is average else [average, pooled]


class Paper(Rule):
    """Each group weights its own blocks, exactly as in Hector and Song (2020)."""

    name = "paper"
    seeks_common_root = False
    has_jackknife = False

    def sum_group(self, group: Group, setting: Setting) -> MomentSums:
        sums = super().sum_group(group, setting)
        if sums.stacked is None:
            return sums
        moments = sums.stacked.moments
        whitener = Whitener(moments.V)
        n = len(group.subjects)
        unit = setting.parameters.unit
        if len(whitener.kept) >= n - 1:
            raise FitError(
                f"Too few {unit}s for {group.n_blocks:,} block(s) of {group.p} coefficients: group "
                f"{setting.groups[group.index]} has {n:,}. Use fewer groups or blocks, or --combine pooled."
            )
        objective = Quadratic.of(replace(moments, A=by_block(moments.A)), whitener)
        return sums._replace(by_block=objective, unweighted=set(whitener.wrongly_dropped(moments).tolist()))

    def choose(self, sums: MomentSums, setting: Setting, average: Estimator) -> Choice:
        names = setting.parameters.names
        n_blocks = len(setting.blocks)
        self.check_size(n_blocks, len(names))
        sparse = checks.sparse_in_a_group(sums.cells, setting.parameters) or sums.unweighted
        if sparse and n_blocks * len(sums.sizes) > 1:
            warning = (
                f"Too few subjects carry {listing(names[at] for at in sorted(sparse))} in some cells for them to be "
                "weighted, so this is the average estimate and not the paper one. Merge rare levels, or use --combine "
                "pooled."
            )
            return Choice(AVERAGE, average, average, None, [warning])
        if sparse:  # a single cell needs no weights
            return Choice(AVERAGE, average, average, None, [])
        assert sums.by_block is not None
        minimum = sums.by_block.restricted(np.tile(np.eye(len(names)), (n_blocks, 1))).minimise()
        nothing = np.zeros((0, 0))  # each group puts in its own moments and weights
        paper = Estimator(
            Adding.nothing(n_blocks, len(names)), Whitener(nothing), nothing, minimum, nothing, minimum.df
        )
        return Choice(self, paper, average, paper, [])

    def centre(self, sums: MomentSums) -> Array:
        return np.zeros_like(super().centre(sums))

    def for_group(self, estimator: Estimator, group: Group) -> Estimator:
        return estimator.of_one_group(group.linear(added=False), group.products(group.scores(added=False)))

    def by_block(self, sums: MomentSums, weighted: Estimator | None) -> Quadratic | None:
        return sums.by_block

    def doubts(self, sums: MomentSums, setting: Setting, overidentifying: int, is_corrected: bool) -> Iterator[str]:
        smallest = min(sums.sizes.values())
        n_moments = len(setting.blocks) * setting.parameters.n_effects
        if smallest < _FOR_PAPER * n_moments:
            yield (
                f"The smallest group has {smallest:,} {setting.parameters.unit}s for {n_moments:,} moments. With under "
                "30 a moment, the paper's intervals are too narrow and its fit test rejects too often. Use --combine "
                "pooled."
            )

    def disagreeing(self, n_blocks: int) -> str:
        return "blocks or groups" if n_blocks > 1 else "groups"


AVERAGE = Average()
POOLED = PooledWeights()
PAPER = Paper()
RULES = {rule.name: rule for rule in (POOLED, PAPER, AVERAGE)}


def average_of(sums: MomentSums, setting: Setting) -> Estimator:
    everything = Adding.everything(len(setting.blocks), len(setting.parameters.names))
    return Estimator.unweighted(sums.added.centred(sums.n_clusters), everything)


def _pooled(sums: MomentSums, setting: Setting, average: Estimator) -> Estimator | None:
    """Weight the blocks. Give None where some moment has no variance, or where the subjects limit the rank of V.

    Dropping moments as redundant would then hide the shortage, as would adding blocks to their neighbours.
    """
    n_blocks = len(setting.blocks)
    if n_blocks == 1:
        return average
    if checks.without_variance(sums, setting.parameters, n_blocks):
        return None
    assert sums.stacked is not None
    added = adding.for_weighting(BlockSupport.of(sums.cells, n_blocks), setting.parameters, [range(n_blocks)])
    moments = added.moments(sums.stacked.centred(sums.n_clusters))
    pooled = Estimator.weighted(moments, added)
    rank = sums.n_clusters - n_centres(sums.cells)
    n_kept = len(pooled.whitener.kept)
    n_counted = added.sums.size if added.joins_neighbours else n_kept
    is_used_up = n_kept >= rank - len(setting.parameters.per_block) and n_kept < np.count_nonzero(moments.V.diagonal())
    return None if n_counted >= rank or is_used_up else pooled
