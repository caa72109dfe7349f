"""What a cell emits: a linear moment condition b - A theta, and each subject's scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.summaries import flattening
from ddimm_spark.gmm.summaries.parameters import Rebasing

Key = tuple[int, int, int]

# Where the cell's equations were evaluated: at its own root, at one that it shares with other cells,
# or at a point borrowed from elsewhere because there is no root.
EvaluatedAt = Literal["own", "shared", "borrowed"]


@dataclass(frozen=True)
class Summary:
    """The small part of a cell's output, which reaches the driver."""

    group: int
    block: int
    n_subjects: int
    n_observations: int
    iterations: int
    point: EvaluatedAt
    theta: Array
    A: Array
    b: Array
    V: Array
    bend: Array  # see `accuracy`; not a number where it is unknown
    by_rho: Array  # the derivative of [A, b] in a correlation that is the cell's only other estimate; else empty
    flattening_sums: Array  # by time, for the bands of binary curves; else empty
    nonzero: Array  # this and the next two are a `Support`
    events: Array
    event_subjects: int
    nuisance_names: list[str]  # the per-block coefficients, and then the scale and the correlation
    nuisance: Array  # not a number where it is not identified
    nuisance_slope: Array  # minus the derivative of `nuisance` in theta
    nuisance_alone: Array  # rows of an estimate and its standard error, from this cell alone
    working: Array  # all the parameters as the solver has them, from which further passes start
    facts: dict[str, float]
    notes: list[str]
    part: int = 0  # combined runs can bring several cells, of different subjects, to one group and block

    @property
    def key(self) -> Key:
        return self.group, self.block, self.part


class Deletions(NamedTuple):
    """What leaving out each of some subjects does to a cell, for the small-sample correction.

    A matrix has a row for each shared coefficient and then for each per-block one. With the working theta moved
    by d, the subject's scores and its influence on the per-block coefficients gain `matrix @ [d, 1]`.
    With no per-block terms the matrix is just [Aᵢ, 0], where Aᵢ is the subject's own part of A.
    """

    rows: Array  # the subjects' places in the cell
    matrices: Array


@dataclass(frozen=True)
class Scores:
    """A cell's whole output. It has a row a subject, and stays on the executors."""

    summary: Summary
    subjects: Array
    u: Array  # scores for theta, with the nuisance parameters profiled out
    w: Array  # influence on the nuisance parameters, at a fixed theta
    deletions: Deletions
    alone: Scores | None = None  # the same at its block's own root, where this is at the root of all the blocks
    units: Array | None = None  # the subjects', in a survey

    def rebased(self, rebasing: Rebasing) -> Scores:
        """The same cell in another working basis."""
        change = rebasing.shared
        old, p = self.summary, len(change)
        matrices = self.deletions.matrices.copy()
        matrices[:, :p] = change @ matrices[:, :p]
        matrices[..., :p] = matrices[..., :p] @ change.T
        summary = replace(
            old,
            A=change @ old.A,
            b=change @ old.b,
            V=change @ old.V @ change.T,
            by_rho=old.by_rho[:0],
            flattening_sums=flattening.rebased(old.flattening_sums, rebasing.curves),
        )
        return replace(
            self,
            summary=summary,
            u=self.u @ change.T,
            deletions=Deletions(self.deletions.rows, matrices),
            alone=self.alone and self.alone.rebased(rebasing),
        )

    def renamed(self, subjects: Array, key: Key) -> Scores:
        """The same cell under another key, and sorted by these new ids of its subjects."""
        order, (group, block, part) = np.argsort(subjects, kind="stable"), key
        return Scores(
            summary=replace(self.summary, group=group, block=block, part=part),
            subjects=subjects[order],
            u=self.u[order],
            w=self.w[order],
            deletions=self.deletions._replace(rows=np.argsort(order)[self.deletions.rows]),
            alone=self.alone and self.alone.renamed(subjects, key),
            units=None if self.units is None else self.units[order],
        )
