"""What a group leaves with the driver beside its influences, so that groups and blocks can be compared later."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.leverage import SMALL_SAMPLE, VISIBLE_SHARE
from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.sums import Influential
from ddimm_spark.inference import nuisance
from ddimm_spark.inference.influence import Influences

_MOST_VALUES = 4_000_000  # that the driver keeps of the influential subjects, for each kind of comparison


class Details(NamedTuple):
    """The last five are None where nothing needs them."""

    groups: dict[int, Moments]  # each group's share of the final p equations
    nuisance: nuisance.NuisanceSums
    in_groups: Influential | None = None  # in those equations
    in_blocks: Influential | None = None
    in_blocks_alone: Influential | None = None
    pull: Array | None = None
    on_curves: dict[tuple[int, int], csr_array] | None = None  # by `Group.source`


class BlockFacts(NamedTuple):
    """Of the whole. The centres are those of the stacked scores, where there are such."""

    centres: Array | None
    centres_alone: Array | None
    shares: Array  # of the responses
    n_groups: int


def details(group: Group, found: Influences, blocks: BlockFacts) -> Details:
    task, n = found.task, len(group.subjects)
    mixing = _to_final_equations(found)
    mean = found.scores.total(np.ones(n)) / n
    if blocks.n_groups == 1:  # the mean of them all is zero, whatever that of this part is
        mean[:] = 0
    equations = mixing @ group.linear(task.adds_blocks)
    variance = mixing @ (found.scores.products(np.ones(n)) - n * np.outer(mean, mean)) @ mixing.T
    kept = Details({group.index: Moments(equations[:, :-1], equations[:, -1], variance)}, nuisance.sums(found))
    if not task.corrected:
        return kept
    if task.parameters.curves:
        is_kept = task.n_subjects <= SMALL_SAMPLE
        return (
            kept._replace(on_curves={group.source: _information_on_curves(group, task.parameters)}) if is_kept else kept
        )
    chosen = _influential(group, found, blocks.shares)
    scores = found.scores.times(chosen, mixing.T) - mixing @ mean
    deletions = group.deletions(task.adds_blocks).renumbered(_places(chosen, n)).transformed(left=mixing)
    kept = kept._replace(in_groups=Influential(np.full(len(chosen), group.index), scores, deletions))
    if blocks.centres_alone is not None:
        kept = kept._replace(in_blocks_alone=_in_blocks(group.alone(), blocks.centres_alone, chosen))
    if blocks.centres is not None:
        kept = kept._replace(in_blocks=_in_blocks(group, blocks.centres, chosen))
    if found.estimator.overidentifying:
        of_others = np.where(_places(chosen, n) < 0, found.pulls, 0)
        kept = kept._replace(pull=found.scores.total(of_others) / found.estimator.overidentifying)
    return kept


def _information_on_curves(group: Group, parameters: Parameters) -> csr_array:
    """A row a subject, of its Σ w xₖ xₗ Bⱼ(t) by working curves k and l and spline j. The splines add up to one."""
    deletions, places, n = group.deletions(added=True), parameters.curves_among_shared, len(group.subjects)
    whole_curves = (np.bincount(splines, minlength=group.p + 1) for splines in places)
    return hstack([deletions.times(curve, n)[:, places.ravel()] for curve in whole_curves], format="csr")


def _to_final_equations(found: Influences) -> Array:
    """From the scores to the p equations that the estimate solves. The sum over blocks is those already."""
    estimator = found.estimator
    if found.task.adds_blocks:
        return np.eye(found.group.p)
    return found.task.on_scores(estimator.whitener.transposed(estimator.directions).T)


def _influential(group: Group, found: Influences, block_shares: Array) -> Array:
    """The subjects whom the driver keeps. Beyond this group's part of its allowance, the least of them are left out."""
    task, n, shares = found.task, len(group.subjects), found.tails[2].copy()
    sizes = np.full(n, float(group.n_blocks * group.p))
    for block, deletions in group.deletions_by_cell(task.adds_blocks):
        shares = np.maximum(shares, task.shares(deletions, n) / block_shares[block])
        on_the_left = np.diff(deletions.left.indptr) if task.adds_blocks else group.p
        sizes += np.bincount(deletions.subjects, on_the_left + np.diff(deletions.right.indptr), n)
    wanted = np.flatnonzero((shares > VISIBLE_SHARE) | (task.n_subjects <= SMALL_SAMPLE))
    wanted = wanted[np.argsort(-shares[wanted].round(6), kind="stable")]  # position settles ties, so engines agree
    return np.sort(wanted[np.cumsum(sizes[wanted]) <= _MOST_VALUES * n / task.n_subjects])


def _places(chosen: Array, n: int) -> Array:
    places = np.full(n, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _in_blocks(group: Group, centres: Array, chosen: Array) -> Influential:
    if not len(chosen):
        return Influential.nobody(len(centres), group.p)
    deletions = group.deletions(added=False).renumbered(_places(chosen, len(group.subjects)))
    return Influential(
        np.full(len(chosen), group.index), group.scores(added=False)[chosen].toarray() - centres, deletions
    )
