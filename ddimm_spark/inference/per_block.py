"""The per-block coefficients, and the subjects' shares of them that give their degrees of freedom.

A cell measures the shares at a fixed theta, one coefficient at a time. The count and the influences are taken from the
shared coefficients: a per-block one has at most their least degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError, listing
from ddimm_spark.gmm.cell_output import CellOutput
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.profiling import Profile, profiled
from ddimm_spark.gmm.summary import Key, Scores, VarianceParts
from ddimm_spark.gmm.visible import VISIBLE_SHARE
from ddimm_spark.inference import doubts
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.freedom import TOO_FEW
from ddimm_spark.inference.shares import Shares

_REMEDY = "Merge rare levels or blocks, or take the term out of --per-block."


class PerBlock(NamedTuple):
    """Each block's per-block coefficients, averaged over groups, at the combined theta.

    Runs of earlier releases lack the last fields.
    """

    value: Array  # blocks x terms; not a number where no cell identifies one
    covariance: Array  # blocks x terms x terms
    with_theta: Array  # blocks x terms x p
    across: Array | None = None  # the covariance of them all, block by block
    slope: Array | None = None  # minus their derivative in theta, blocks x terms x p
    parts: VarianceParts | None = None  # of them all, block by block

    def beside(self, shared: Inference) -> Inference:
        """Give the `shared` coefficients, and then those of all the blocks."""
        if self.across is None:
            raise InputError(
                "This run does not hold the covariance of its per-block terms between blocks. If it is from release "
                "1.0.0, renew it with ddimm combine RUN --out RUN; otherwise use fewer blocks."
            )
        return self._beside(shared, range(len(self.value)), self.across)

    def of_block(self, shared: Inference, block: int) -> Inference:
        """Give one block's own coefficients."""
        both = self._beside(shared, range(block, block + 1), self.covariance[block])
        return both.part(np.arange(len(shared.theta), len(both.theta)))

    def df(self, shared: Inference) -> Array:
        """Give the degrees of freedom by block and term. They are not a number where no error can be had."""
        return np.array([self.of_block(shared, block).df for block in range(len(self.value))])

    def _beside(self, shared: Inference, blocks: range, covariance: Array) -> Inference:
        value = self.value[blocks]
        with_theta = self.with_theta[blocks].reshape(value.size, -1)
        both = Inference.with_df(
            theta=np.append(shared.theta, np.nan_to_num(value)),
            covariance=np.block([[shared.sandwich, with_theta.T], [with_theta, covariance]]),
            df=np.append(shared.df, np.full(value.size, shared.least_df)),
        )
        if self.parts is None or self.slope is None or shared.shares is None:
            return both
        parts = self.parts.between(blocks.start * value.shape[1], blocks.stop * value.shape[1])
        slope = self.slope[blocks].reshape(value.size, -1)
        return replace(both, stated_df=shared.stated_df, shares=_shares(parts, slope, shared.shares))


def _shares(parts: VarianceParts, slope: Array, of_theta: Shares) -> Shares:
    """Make the shares of theta and of some per-block coefficients, which vary with it and by their own `parts`."""
    count, p = slope.shape
    through_theta = np.vstack([np.eye(p), -slope])
    direct = np.vstack([np.zeros((p, count)), np.eye(count)])
    subjects, kinds, coefficients = parts.places.astype(int).T
    shape = len(subjects), count
    units = SplitMatrix.of_sparse(csr_array((np.ones(len(subjects)), (np.arange(len(subjects)), coefficients)), shape))
    deletions, starts = Deletions(subjects, units.scaled(parts.visible), units, kinds).by_matrix()
    return Shares(
        deletions,
        starts,
        to_left=direct,
        to_right=direct,
        whole=through_theta @ of_theta.whole @ through_theta.T + direct * parts.whole @ direct.T,
        n_others=0,
        lone=np.hstack([through_theta @ of_theta.lone, direct * np.sqrt(parts.lone)]),
    )


def scores_with_parts(
    output: CellOutput, profile: Profile, parameters: Parameters, key: Key, with_own_errors: bool = True
) -> Scores:
    """Profile a cell's scores, and add its subjects' parts of the variances of the per-block coefficients."""
    scores = profiled(output, profile, parameters, key, with_own_errors)
    if not parameters.per_block:
        return scores
    own = np.eye(len(parameters.mask))[~parameters.mask]
    basis = own @ parameters.basis @ own.T
    information = own @ profile.information @ own.T
    inverse = generalised_inverse(information)
    shares = Shares.of(output.rows.deletions.transformed(own, own.T), basis @ inverse, basis, profile.n_subjects)

    of_each = shares.of_each(np.arange(len(own)))
    matrices, terms = np.nonzero(of_each > VISIBLE_SHARE)
    subjects = shares.deletions.subjects[shares.starts[matrices]]
    variances = np.abs(shares.whole.diagonal()) * profile.n_subjects**2
    parts = VarianceParts(
        whole=variances * scores.summary.n_subjects / profile.n_subjects,
        lone=variances * shares.lone_shares,
        visible=variances[terms] * of_each[matrices, terms],
        places=np.column_stack([subjects, shares.kinds[matrices], terms]),
    )
    return replace(scores, parts=parts)


class NamedParts(NamedTuple):
    """The parts of all the blocks' coefficients, and the ids of their subjects. Those serve only for warnings."""

    ids: list[str]
    parts: VarianceParts


def of_group(group: Group, n_terms: int) -> NamedParts:
    """Join the parts of a group's cells on the subject. Cells of earlier releases have none."""
    count = group.n_blocks * n_terms
    cells = zip(group.cells, group.rows, strict=True)
    moved = [cell.parts.moved(rows, cell.summary.block * n_terms, count) for cell, rows in cells if cell.parts]
    parts = VarianceParts.added(moved, count)
    subjects = np.unique(parts.places[:, 0])
    places = np.searchsorted(subjects, np.arange(len(group.subjects)))
    return NamedParts(group.named(subjects), parts.moved(places, 0, count))


def of_all(groups: Sequence[NamedParts], n_subjects: Array) -> NamedParts:
    """Add up the groups' parts, for coefficients that are each averaged over so many subjects."""
    count = len(n_subjects)
    ids: list[str] = []
    moved = []
    for group in groups:
        moved.append(group.parts.moved(len(ids) + np.arange(len(group.ids)), 0, count))
        ids += group.ids
    return NamedParts(ids, VarianceParts.added(moved, count).times(1 / np.maximum(n_subjects, 1) ** 2))


def few_subjects(
    own: PerBlock, shared: Inference, ids: Sequence[str], parameters: Parameters, blocks: Sequence[str]
) -> Iterator[str]:
    """Warn of per-block coefficients that few subjects decide."""
    df = np.array([own.of_block(shared, block).supported_df for block in range(len(blocks))])
    df[np.isnan(own.value)] = np.inf

    def named(marks: Array) -> str:
        terms = np.flatnonzero(marks.any(axis=0))
        return listing(
            (f"{parameters.per_block[at]} in block {listing(np.array(blocks)[marks[:, at]], 3)}" for at in terms),
            most=3,
            between="; ",
        )

    if len(lacking := np.argwhere(np.isnan(df))):
        block, term = lacking[0]
        cause = doubts.cause(own.of_block(shared, block), term, ids, parameters.unit)
        if len(lacking) > 1:
            cause = f"in block {blocks[block]} {cause}"
        yield f"No standard error can be had for {named(np.isnan(df))}: {cause}. {_REMEDY}"
    if (few := df < min(TOO_FEW, shared.least_df, shared.stated_df or np.inf)).any():
        yield f"Too few {parameters.unit}s carry {named(few)}, so do not rely on the intervals. {_REMEDY}"
