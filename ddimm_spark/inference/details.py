"""What a group sends beside its influences: for degrees of freedom, and to compare groups and blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.matrices import ABSORBED
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.sums import Influential
from ddimm_spark.gmm.visible import SMALL_SAMPLE, VISIBLE_SHARE, matter
from ddimm_spark.inference import nuisance
from ddimm_spark.inference.designs import Subjects
from ddimm_spark.inference.influence import Influences

_MOST_VALUES = 4_000_000  # that the driver keeps of the subjects who matter, for each purpose
_LEAST_PART = 0.01  # of that, for one group: the few who matter may all be in a small one


@dataclass(frozen=True)
class Visible:
    """The subjects who matter, by their share of the information or of some events. Ids serve only for warnings."""

    ids: list[str]
    deletions: Deletions  # added over the blocks

    @classmethod
    def joined(cls, parts: Sequence[Visible]) -> Visible:
        ids = [name for part in parts for name in part.ids]
        return cls(ids, Deletions.in_turn([part.deletions for part in parts], [len(part.ids) for part in parts]))


class Details(NamedTuple):
    """What a group sends beside its influences. The last five fields are None where nothing needs them.

    The lists gain an item from each group, and are joined once at the end, so that their arrays are copied only once.
    """

    groups: dict[int, Moments]  # each group's share of the final p equations
    nuisance: nuisance.NuisanceSums
    visible: list[Visible]
    in_groups: list[Influential] | None = None  # in those equations
    in_blocks: list[Influential] | None = None
    in_blocks_alone: list[Influential] | None = None
    pull: Array | None = None
    on_curves: dict[tuple[int, int], csr_array] | None = None  # by `Group.source`


class BlockFacts(NamedTuple):
    """What a group must know of the whole. The centres are those of the stacked scores, where there are such."""

    centres: Array | None
    centres_alone: Array | None
    shares: Array  # of the responses
    n_groups: int


def details(group: Group, influences: Influences, blocks: BlockFacts) -> Details:
    task = influences.task
    n = len(group.subjects)
    # The sum over blocks is the p equations that the estimate solves. Otherwise the weights make them.
    mixing = None if task.adds_blocks else task.parameters.to_working @ influences.weights
    mean = np.zeros(influences.weights.shape[1])  # with one group the overall mean is zero, even if this part's is not
    if blocks.n_groups > 1:
        mean = influences.scores.total(np.ones(n)) / n
    equations = group.linear(task.adds_blocks)
    products = influences.scores.products(np.ones(n))
    variance = products - n * np.outer(mean, mean)
    varies = variance.diagonal() > ABSORBED * products.diagonal()  # otherwise its rounding would become a weight
    variance *= np.outer(varies, varies)
    if mixing is not None:
        equations, variance = mixing @ equations, mixing @ variance @ mixing.T
    moments = Moments(equations[:, :-1], equations[:, -1], variance)
    kept = Details({group.index: moments}, nuisance.sums(influences), [_visible(group, influences)])
    if task.parameters.curves and task.corrected and task.information.n_subjects <= SMALL_SAMPLE:
        return kept._replace(on_curves={group.source: _information_on_curves(group, task.parameters)})
    if task.parameters.curves or not isinstance(task.design, Subjects):
        return kept

    chosen = _influential(group, influences, blocks.shares)
    scores = influences.scores.written_out(chosen) - mean
    deletions = group.deletions(task.adds_blocks).of_chosen(chosen, n).transformed(left=mixing)
    scores = scores if mixing is None else scores @ mixing.T
    kept = kept._replace(in_groups=[Influential(np.full(len(chosen), group.index), scores, deletions)])
    if blocks.centres_alone is not None:
        kept = kept._replace(in_blocks_alone=[_in_blocks(group.alone(), blocks.centres_alone, chosen)])
    if blocks.centres is not None:
        kept = kept._replace(in_blocks=[_in_blocks(group, blocks.centres, chosen)])
    if task.corrected and influences.estimator.overidentifying:
        of_others = influences.pulls.copy()
        of_others[chosen] = 0
        kept = kept._replace(pull=influences.scores.total(of_others) / influences.estimator.overidentifying)
    return kept


def _visible(group: Group, influences: Influences) -> Visible:
    """Keep the subjects who matter. Their events may where their information does not, so each counts alone."""
    deletions = influences.deletions
    matters = matter(influences.shares, influences.task.information.n_subjects)
    deletions = deletions.rows(matters[deletions.kinds, deletions.subjects])
    sizes = _sizes(deletions, influences.n)
    chosen = _within_allowance(sizes > 0, influences.shares.max(axis=0), sizes, influences)
    return Visible(group.named(chosen), deletions.of_chosen(chosen, influences.n))


def _influential(group: Group, influences: Influences, block_shares: Array) -> Array:
    """Choose the subjects who matter to the whole, to some variance, or to one block."""
    task = influences.task
    n = influences.n
    shares = influences.shares[OWN]
    if task.corrected:
        shares = np.maximum(shares, influences.tails[2])
    if group.n_blocks > 1:
        for block, deletions in group.deletions_by_cell(added=True):
            shares = np.maximum(shares, task.information.shares(deletions, n).max(axis=0) / block_shares[block])
    is_wanted = matter(shares, task.information.n_subjects) if task.corrected else shares > VISIBLE_SHARE
    sizes = group.n_blocks * group.p + _sizes(influences.deletions, n)
    if not task.adds_blocks:  # the weights fill in the rows on the left
        sizes += group.p * np.bincount(influences.deletions.subjects, minlength=n)
    return _within_allowance(is_wanted, shares, sizes, influences)


def _sizes(deletions: Deletions, n: int) -> Array:
    return np.bincount(deletions.subjects, deletions.left.row_sizes + deletions.right.row_sizes, n).astype(float)


def _within_allowance(is_wanted: Array, shares: Array, sizes: Array, influences: Influences) -> Array:
    """Beyond this group's part of the driver's allowance, leave out the subjects with the least shares."""
    wanted = np.flatnonzero(is_wanted)
    wanted = wanted[np.argsort(-shares[wanted].round(6), kind="stable")]  # position settles ties, so engines agree
    allowance = _MOST_VALUES * max(influences.n / influences.task.information.n_subjects, _LEAST_PART)
    return np.sort(wanted[np.cumsum(sizes[wanted]) <= allowance])


def _information_on_curves(group: Group, parameters: Parameters) -> csr_array:
    """A row a subject, of its Σ w xₖ xₗ Bⱼ(t) by working curves k and l and spline j. The splines add up to one."""
    deletions = group.deletions(added=True)
    places = parameters.curves_among_shared
    n = len(group.subjects)
    whole_curves = (np.bincount(splines, minlength=group.p + 1) for splines in places)
    return hstack([deletions.times(curve, n).tocsr()[:, places.ravel()] for curve in whole_curves], format="csr")


def _in_blocks(group: Group, centres: Array, chosen: Array) -> Influential:
    if not len(chosen):
        return Influential.nobody(len(centres), group.p)
    deletions = group.deletions(added=False).of_chosen(chosen, len(group.subjects))
    return Influential(
        np.full(len(chosen), group.index), group.scores(added=False)[chosen].toarray() - centres, deletions
    )
