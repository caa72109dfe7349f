"""Which moments the GMM step is given under each rule, and whether one pass has been enough for it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.errors import FitError
from ddimm_spark.gmm import adding, checks, one_pass
from ddimm_spark.gmm.adding import Adding, BlockSupport
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.gmm.rule import Rule
from ddimm_spark.gmm.sums import MOST_MOMENTS, MomentSums, Setting, n_centres

# Splines may outnumber the subjects, and leave V singular. The average does not depend on V, so a ridge does no harm.
_RIDGE = 1e-6
VISIBLE_ERROR = 0.1  # standard errors, beyond which a result that could not be refined says so


def average_of(sums: MomentSums, setting: Setting) -> Estimator:
    everything = Adding.everything(len(setting.blocks), len(setting.parameters.names))
    moments = sums.added.centred(sums.n_clusters)
    variances, parameters = moments.V.diagonal(), setting.parameters
    if parameters.effects:  # a level that one subject has is fitted exactly, and its score has no variance
        by_model = moments.A.diagonal() * variances.sum() / moments.A.trace()
        variances = np.where(parameters.is_fixed_effect, np.maximum(variances, by_model), variances)
    if parameters.curves or parameters.effects:
        moments = replace(moments, V=moments.V + _RIDGE * np.diag(variances))
    return Estimator.weighted(moments, everything)


def _pooled(sums: MomentSums, setting: Setting) -> Estimator:
    assert sums.stacked is not None
    n_blocks = len(setting.blocks)
    added = adding.for_weighting(BlockSupport.of(sums.cells, n_blocks), setting.parameters, [range(n_blocks)])
    return Estimator.weighted(added.moments(sums.stacked.centred(sums.n_clusters)), added)


def _paper(sums: MomentSums, setting: Setting) -> Estimator:
    """Each group puts in its own whitener and moments when its influences are worked out."""
    assert sums.by_block is not None
    n_blocks, p = len(setting.blocks), len(setting.parameters.names)
    minimum = sums.by_block.restricted(np.tile(np.eye(p), (n_blocks, 1))).minimise()
    return Estimator(Adding.nothing(n_blocks, p), Whitener(np.zeros((0, 0))), np.zeros(0), minimum, minimum.df)


class Choice(NamedTuple):
    """The estimator that the rule leads to, and the others that stand beside it."""

    rule: Rule
    main: Estimator
    average: Estimator
    weighted: Estimator | None  # for the fit test; None where there is none
    warnings: list[str]


def choose(sums: MomentSums, setting: Setting) -> Choice:
    """Apply the rule, once the checks show that the subjects can support it."""
    n, centres = sums.n_clusters, n_centres(sums.cells)
    n_blocks, p = len(setting.blocks), len(setting.parameters.names)
    n_effects = setting.parameters.n_effects - int(setting.parameters.is_fixed_effect.sum())
    unit = setting.parameters.unit
    checks.enough_subjects(n, centres, n_effects, (1, n_effects), unit)
    average = average_of(sums, setting)
    if not setting.extends_a_run:
        checks.estimable(sums.added.moments, sums.cells, average.minimum, setting.parameters)
    if setting.rule.adds_blocks:
        pooled = None if sums.stacked is None else _pooled(sums, setting)
        enough = (
            pooled is not None and len(pooled.whitener.kept) < n - centres and not _rests_on_order(pooled, n - centres)
        )
        return Choice(Rule.AVERAGE, average, average, pooled if enough else None, [])
    if sums.stacked is None:
        raise FitError(checks.too_many_moments(n_blocks, p, MOST_MOMENTS))
    if setting.rule is Rule.POOLED:
        pooled = _pooled(sums, setting) if n_blocks > 1 else average
        if _rests_on_order(pooled, n - centres):
            return Choice(Rule.AVERAGE, average, average, None, [checks.too_many_blocks(n_blocks, n, unit)])
        checks.enough_subjects(n, centres, len(pooled.whitener.kept), (n_blocks, p), unit)
        return Choice(Rule.POOLED, pooled, average, pooled, [])
    sparse = checks.sparse_in_a_group(sums.cells, setting.parameters) or sums.unweighted
    if sparse and n_blocks * len(sums.sizes) > 1:
        return Choice(Rule.AVERAGE, average, average, None, [checks.averaged_instead(setting.parameters.names, sparse)])
    paper = _paper(sums, setting)
    return Choice(Rule.PAPER, paper, average, paper, [])


def _rests_on_order(pooled: Estimator, rank: int) -> bool:
    """Whether V can be inverted only because blocks were added to their neighbours, whichever those are."""
    return pooled.adding.joins_neighbours and pooled.adding.sums.size >= rank


def objection_to_one_pass(sums: MomentSums, setting: Setting) -> str | None:
    estimators = [average_of(sums, setting)]
    if setting.rule is Rule.POOLED and sums.stacked is not None:
        estimators.append(_pooled(sums, setting))
    return one_pass.objection(sums.cells, estimators)


def off_the_lines(sums: MomentSums, setting: Setting) -> str | None:
    """Words for an estimate that is too far from where the cells' straight lines were drawn."""
    n_responses = sum(cell.n_observations for cell in sums.cells)
    error = one_pass.curvature_error(sums.cells, average_of(sums, setting), n_responses)
    return checks.off_the_lines(error, "the cells'") if error > VISIBLE_ERROR else None
