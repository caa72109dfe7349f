"""Each subject's influence on the estimate, once that is known, and the sums of them that its errors need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge, with_zeros
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.matrices import units_of
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.rules import Rule
from ddimm_spark.gmm.visible import matter
from ddimm_spark.inference import jackknife
from ddimm_spark.inference.designs import InfluenceSums, SamplingDesign, Subjects

_VALUES_AT_ONCE = 65_536  # of the influences, which then stay in cache


class OneByOne(NamedTuple):
    """The subjects whose Aᵢ the jackknife uses."""

    n: int = 0
    share: float = 0.0  # of the information, in all


@dataclass(frozen=True)
class InformationShares:
    """Gives each subject's trace(inv(A) Aᵢ), and picks who is deleted one by one, whatever the cut."""

    inverse: Array  # of the sum of all the Aᵢ, in the working coefficients
    parameters: Parameters
    n_subjects: int
    one_by_one: OneByOne = field(default_factory=OneByOne)

    def shares(self, deletions: Deletions, n: int) -> Array:
        """trace(inv(A) Aᵢ) for each kind of row: how many effects' worth of the information each subject holds."""
        return deletions.traces(with_zeros(self.inverse, below=1), n) * self.parameters.effects_a_parameter

    def is_deleted(self, deletions: Deletions, shares: Array) -> Array:
        """Mark those whom the jackknife takes one by one. With per-block terms, a share of those is enough."""
        is_kept = np.bincount(deletions.subjects, minlength=shares.shape[1]) > 0
        return is_kept if self.parameters.per_block else is_kept & matter(shares[OWN], self.n_subjects)

    def count(self, group: Group) -> OneByOne:
        deletions = group.deletions(added=True)
        shares = self.shares(deletions, len(group.subjects))
        marked = self.is_deleted(deletions, shares)
        return OneByOne(int(marked.sum()), float(shares[OWN, marked].sum()))

    @property
    def share_of_others(self) -> float:
        count, share = self.one_by_one
        return max(self.parameters.n_effects - share, 0) / max(self.n_subjects - count, 1)


@dataclass(frozen=True)
class InfluenceTask:
    """What the driver asks of every group, for one estimator."""

    rule: Rule
    estimator: Estimator
    information: InformationShares
    corrected: bool
    centre: Array | None  # the mean of the scores, as the rule stacks or adds them; None moves them to the estimate
    design: SamplingDesign

    @property
    def parameters(self) -> Parameters:
        return self.information.parameters

    @property
    def adds_blocks(self) -> bool:
        return self.rule.adds_blocks

    def on_scores(self, weights: Array) -> Array:
        """Turn weights on the estimator's moments into weights on the scores that the rule stacks or adds."""
        return weights if self.adds_blocks else self.estimator.adding.of_blocks(weights)


class CentredScores(NamedTuple):
    """U − marks @ centres, held in parts so that U stays sparse."""

    scores: SplitMatrix
    marks: Array  # a row a subject
    centres: Array
    gram: Array | None = None  # U'U, where it is at hand

    @classmethod
    def of(cls, group: Group, task: InfluenceTask) -> CentredScores:
        if task.centre is not None:
            scores = group.scores(task.adds_blocks)
            return cls(scores, np.ones((len(group.subjects), 1)), task.centre[None], group.products(scores))
        moved = cls(*group.moved_to(task.estimator.minimum.theta, task.parameters.to_working))
        if len(group.cells) == 1 and moved.scores is group.cells[0].u:
            return moved._replace(gram=group.cells[0].summary.V)
        if len(moved.centres) <= group.p:
            return moved
        smaller = SplitMatrix.of(moved.written_out(slice(None)))  # than a column of marks for each cell
        return cls(smaller, moved.marks[:, :0], moved.centres[:0])

    def times(self, rows: Array | slice, right: Array) -> Array:
        product = self.scores[rows] @ right
        product -= np.dot(self.marks[rows], self.centres @ right)
        return product

    def written_out(self, rows: Array | slice) -> Array:
        return self.scores[rows].toarray() - self.marks[rows] @ self.centres

    def total(self, values: Array) -> Array:
        """Σ uᵢ valuesᵢ'."""
        return self.scores.total(values) - self.centres.T @ (self.marks.T @ values)

    def products(self, multiples: Array) -> Array:
        """Σ multiple² uᵢuᵢ'."""
        if self.gram is not None and multiples.min() == multiples.max():
            return multiples[0] ** 2 * self._centred(self.gram, self.scores, self.marks)
        scores = self.scores.scaled(multiples)
        return self._centred(scores.gram(), scores, self.marks * multiples[:, None])

    def _centred(self, gram: Array, scores: SplitMatrix, marks: Array) -> Array:
        with_centres = (scores.total(marks) - self.centres.T @ (marks.T @ marks) / 2) @ self.centres
        return gram - with_centres - with_centres.T


class Influences:
    """One group's subjects under one estimator, as `jackknife` defines their influences.

    Those who are deleted one by one have theirs in `exact`. Another's is its multiple of L (uᵢ − ū), and is never held.
    """

    def __init__(self, group: Group, task: InfluenceTask) -> None:
        self.task = task
        self.n = n = len(group.subjects)
        self.deletions = group.deletions(added=True)
        self.shares = task.information.shares(self.deletions, n)
        self.group = group.with_deletions_of(task.information.is_deleted(self.deletions, self.shares))
        self.scores = CentredScores.of(self.group, task)
        self.estimator = task.rule.for_group(task.estimator, group)
        self.weights = task.on_scores(self.estimator.weights)  # L
        self.pulls = np.zeros(n)
        self.factors = self.multiples = np.ones(n)
        self.deleted = np.zeros(0, dtype=int)
        self.exact = np.zeros((0, group.p))
        if task.corrected:
            self._correct()

    def _correct(self) -> None:
        """eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ). hᵢ / (1 − hᵢ) is a subject's pull, which it loses by weighting itself."""
        information = self.task.information
        deletions = self.group.deletions(self.task.adds_blocks)
        is_deleted = np.bincount(deletions.subjects, minlength=self.n) > 0
        if self.estimator.overidentifying:
            batches = map(self.scores.written_out, self._batches(self.weights.shape[1]))
            leverage = np.concatenate([self.estimator.leverage(self.as_weighted(some.T)) for some in batches])
            self.pulls = jackknife.inflation(leverage) - 1
        self.factors = jackknife.factors(is_deleted, information.n_subjects, information.share_of_others)
        multiples = (1 + self.pulls) * self.factors
        self.multiples = np.where(is_deleted, 0, multiples)
        self.deleted = np.flatnonzero(is_deleted)
        if len(self.deleted):
            plain = self.scores.times(self.deleted, self.weights.T)
            deletions = deletions.renumbered(np.cumsum(is_deleted) - 1)
            units = units_of(information.inverse.diagonal())
            self.exact = jackknife.influences(
                plain, self.weights, deletions, information.parameters.shared_basis, units
            )
            self.exact *= multiples[self.deleted, None]

    def _batches(self, width: int) -> Iterator[slice]:
        step = max(_VALUES_AT_ONCE // width, min(width, self.n))
        return (slice(first, first + step) for first in range(0, self.n, step))

    def as_weighted(self, moments: Array) -> Array:
        """Add up the scores' moments, on the first axis, into those that the estimator weights."""
        return moments if self.task.adds_blocks else self.estimator.adding(moments)

    def total(self, values: Array) -> Array:
        """Σ eᵢ valuesᵢ'."""
        return self.weights @ self.scores.total(values * self.multiples[:, None]) + self.exact.T @ values[self.deleted]

    def each(self) -> Iterator[tuple[slice, Array]]:
        """Everyone's influence, some subjects at a time."""
        weights = np.ascontiguousarray(self.weights.T)
        for rows in self._batches(self.group.p):
            some = self.scores.times(rows, weights)
            some *= self.multiples[rows, None]
            deleted = slice(*np.searchsorted(self.deleted, [rows.start, rows.stop]))
            some[self.deleted[deleted] - rows.start] = self.exact[deleted]
            yield rows, some

    @cached_property
    def tails(self) -> tuple[Array, dict[Any, list[Array]], Array]:
        """Give `Subjects.tails` for the whole group."""
        design = self.task.design
        assert isinstance(design, Subjects)
        fourth_powers, visible, largest = zip(
            *(design.tails(some, self.group.source) for _, some in self.each()), strict=True
        )
        return np.sum(fourth_powers, axis=0), reduce(merge, visible), np.concatenate(largest)

    @property
    def shift(self) -> Array:
        """How far the estimate moves, so that no subject weights itself."""
        return self.weights @ self.scores.total(self.pulls) if self.pulls.any() else np.zeros(self.group.p)

    def sums(self) -> InfluenceSums:
        """Sum the influences. For independent subjects Σ ee' comes from the scores, which are sparse as e is not."""
        design = self.task.design
        units = self.group.units()
        if not isinstance(design, Subjects):
            assert units is not None
            return reduce(merge, (design.sums(some, units[rows]) for rows, some in self.each()))
        squares = self.weights @ self.scores.products(self.multiples) @ self.weights.T + self.exact.T @ self.exact
        return InfluenceSums(squares, *self.tails[:2]) if self.task.corrected else InfluenceSums(squares)
