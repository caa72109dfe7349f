"""What a cell emits: a linear moment condition b - A theta, and each subject's scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError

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
    n_clusters: int  # the subjects, where they are not clustered
    n_observations: int
    iterations: int
    point: EvaluatedAt
    theta: Array
    A: Array
    b: Array
    V: Array
    curvature: Array  # of the moments, as `one_pass` uses it; not a number where it is unknown
    leverage: float  # the largest share of the cell that one subject has
    by_rho: Array  # the derivative of [A, b] in a correlation that is the cell's only other estimate; else empty
    lag: float  # at which the last working parameter is that correlation
    replicates: Array  # [A, b] under each of the cell's further weights
    nonzero: Array  # this and the next are a `Support`
    events: Array
    with_events: Array  # the number of subjects or clusters with an event, and of those with a non-event
    nuisance_names: list[str]  # the per-block coefficients, and then the scale and the correlation
    nuisance: Array  # not a number where it is not identified
    nuisance_slope: Array  # minus the derivative of `nuisance` in theta
    nuisance_alone: Array  # rows of an estimate and its standard error, from this cell alone
    working: Array  # all the parameters as the solver has them, from which further passes start
    facts: dict[str, float]
    notes: list[str]
    kernel: str | None  # None in a run from before there were two
    part: int = 0  # combined runs can bring several cells, of different subjects, to one group and block

    @property
    def key(self) -> Key:
        return self.group, self.block, self.part

    def of_method(self, name: str, parameters: Parameters) -> float | None:
        """The method's own parameter of this name, if it has one. A per-block coefficient may have the name too."""
        first = len(parameters.per_block)
        return dict(zip(self.nuisance_names[first:], self.nuisance[first:], strict=True)).get(name)


class Members(NamedTuple):
    """Some subjects' ids, and the key of each one's cluster. A cluster has their summed scores."""

    subjects: Array
    clusters: Array

    @classmethod
    def joined(cls, parts: Sequence[Members]) -> Members:
        """Keep each subject once, and refuse one that is in two clusters."""
        subjects, clusters = map(np.concatenate, zip(*parts, strict=True))
        distinct, first, places = np.unique(subjects, return_index=True, return_inverse=True)
        if (moved := clusters != clusters[first][places]).any():
            raise in_two_clusters(subjects[moved][0])
        return cls(distinct, clusters[first])


def in_two_clusters(subject: object) -> InputError:
    return InputError(
        f"Subject {subject} is in two clusters, and --cluster needs each subject in one. If ids restart in each "
        "cluster, name both columns, as in --subject hospital,id."
    )


class VarianceParts(NamedTuple):
    """Parts of the model's variances of some per-block coefficients, at a fixed theta.

    A cell's are those of the coefficients times the subjects that share them, so that a block's cells add up.
    """

    whole: Array  # of each coefficient
    lone: Array  # what lies in directions that single subjects carry alone
    visible: Array  # the parts that single subjects have, where those are visible
    places: Array  # a row for each of those: the subject's place, the kind of deletion, and the coefficient

    @classmethod
    def added(cls, parts: Sequence[VarianceParts], count: int) -> VarianceParts:
        """Add up parts of the same `count` coefficients, and put the visible ones in the order of those."""
        nothing = cls(np.zeros(count), np.zeros(count), np.zeros(0), np.zeros((0, 3), dtype=int))
        whole, lone, visible, places = zip(nothing, *parts, strict=True)
        rows = np.vstack(places)
        order = np.argsort(rows[:, 2], kind="stable")
        return cls(np.sum(whole, axis=0), np.sum(lone, axis=0), np.concatenate(visible)[order], rows[order])

    def moved(self, subjects: Array, first: int, count: int) -> VarianceParts:
        """Put subject i at subjects[i], and the coefficients from `first` on among `count`."""
        around = first, count - first - len(self.whole)
        places = np.column_stack([subjects[self.places[:, 0]], self.places[:, 1], first + self.places[:, 2]])
        return VarianceParts(np.pad(self.whole, around), np.pad(self.lone, around), self.visible, places)

    def between(self, first: int, end: int) -> VarianceParts:
        """Keep a range of the coefficients, from parts that were `added`."""
        rows = slice(*np.searchsorted(self.places[:, 2], [first, end]))
        places = self.places[rows] - [0, 0, first]
        return VarianceParts(self.whole[first:end], self.lone[first:end], self.visible[rows], places)

    def times(self, factors: Array) -> VarianceParts:
        """Multiply each coefficient's variance by its factor."""
        visible = self.visible * factors[self.places[:, 2]]
        return VarianceParts(self.whole * factors, self.lone * factors, visible, self.places)


@dataclass(frozen=True)
class Scores:
    """A cell's whole output. It has a row a subject, and stays on the executors.

    A subject's matrix in `deletions` has a row for each shared coefficient and then for each per-block one. Left out,
    with the working theta moved by d, its scores and its influence on the per-block coefficients gain
    `matrix @ [d, 1]`. With no per-block terms the matrix is just [Aᵢ, 0].
    """

    summary: Summary
    subjects: Array
    u: SplitMatrix  # scores for theta, with the nuisance parameters profiled out
    w: Array  # influence on the nuisance parameters, at a fixed theta
    deletions: Deletions
    has_events: Array  # whether each subject has an event, and whether it has a non-event
    alone: Scores | None = None  # the same at its block's own root, where this is at the root of all the blocks
    units: Array | None = None  # the subjects', in a survey
    members: Members | None = None  # where `subjects` are the keys of clusters
    parts: VarianceParts | None = None  # where there are per-block terms

    def rebased(self, change: Array) -> Scores:
        """The same cell in another working basis, to which `Parameters.change_to` gives the change."""
        old = self.summary
        n_per_block = self.deletions.left.width - len(change)
        left, right = (scipy.linalg.block_diag(change, np.eye(more)) for more in (n_per_block, 1))
        summary = replace(
            old,
            A=change @ old.A,
            b=change @ old.b,
            V=change @ old.V @ change.T,
            curvature=change @ old.curvature,
            by_rho=old.by_rho[:0],
            replicates=change @ old.replicates,
        )
        return replace(
            self,
            summary=summary,
            u=self.u.transformed(change.T),
            deletions=self.deletions.transformed(left, right.T),
            alone=self.alone and self.alone.rebased(change),
        )

    def moved(self, key: Key) -> Scores:
        """The same cell under another key."""
        group, block, part = key
        summary = replace(self.summary, group=group, block=block, part=part)
        return replace(self, summary=summary, alone=self.alone and self.alone.moved(key))

    def with_text_ids(self) -> Scores:
        """Turn the ids into text, and sort the subjects by that."""
        if self.members is not None:
            return replace(self, members=self.members._replace(subjects=self.members.subjects.astype(str)))
        subjects = self.subjects.astype(str)
        order = np.argsort(subjects, kind="stable")
        return Scores(
            summary=self.summary,
            subjects=subjects[order],
            u=self.u[order],
            w=self.w[order],
            deletions=self.deletions.renumbered(np.argsort(order)),
            has_events=self.has_events[order],
            alone=self.alone and self.alone.with_text_ids(),
            units=None if self.units is None else self.units[order],
            parts=self.parts and self.parts.moved(np.argsort(order), 0, len(self.parts.whole)),
        )
