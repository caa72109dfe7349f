"""Each subject's influence on the estimate, once that is known, and the sums of them that its errors need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge, with_zeros
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.leverage import SMALL_SAMPLE, VISIBLE_SHARE
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.rule import Rule
from ddimm_spark.inference import jackknife
from ddimm_spark.inference.designs import InfluenceSums, SamplingDesign, Subjects

_VALUES_AT_ONCE = 65_536  # of the influences, which then stay in cache


class OneByOne(NamedTuple):
    """The subjects whose Aᵢ the jackknife uses."""

    n: int = 0
    share: float = 0.0  # of the information, in all


@dataclass(frozen=True)
class InfluenceTask:
    """What the driver asks of every group, for one estimator."""

    rule: Rule
    estimator: Estimator
    parameters: Parameters
    corrected: bool
    n_subjects: int
    centre: Array | None  # the mean of the scores, as the rule stacks or adds them; None moves them to the estimate
    design: SamplingDesign
    one_by_one: OneByOne = field(default_factory=OneByOne)

    @property
    def adds_blocks(self) -> bool:
        return self.rule.adds_blocks

    @property
    def share_of_others(self) -> float:
        count, share = self.one_by_one
        return max(self.parameters.n_effects - share, 0) / max(self.n_subjects - count, 1)

    def on_scores(self, weights: Array) -> Array:
        """Weights on the estimator's moments, as weights on the scores that the rule stacks or adds."""
        return weights if self.adds_blocks else self.estimator.adding.of_blocks(weights)

    def shares(self, deletions: Deletions, n: int) -> Array:
        """trace(L Aᵢ), with each curve counted once: how many effects' worth of the information each subject holds."""
        weights = self.parameters.to_working @ self.on_scores(self.estimator.weights)
        return deletions.traces(with_zeros(weights, below=1), n) * self.parameters.n_effects / len(weights)

    def is_deleted(self, group: Group) -> tuple[Array, Array]:
        """Marks the subjects who are taken one by one; and everyone's share, where the cells kept it.

        Whose Aᵢ a cell keeps depends on the cut. A subject's share of the whole does not.
        """
        deletions, n = group.deletions(self.adds_blocks), len(group.subjects)
        if self.n_subjects <= SMALL_SAMPLE:
            return np.ones(n, dtype=bool), np.zeros(n)
        shares, is_kept = self.shares(deletions, n), np.bincount(deletions.subjects, minlength=n) > 0
        return is_kept if self.parameters.per_block else shares > VISIBLE_SHARE, shares

    def count_deleted(self, group: Group) -> OneByOne:
        marked, shares = self.is_deleted(group)
        return OneByOne(int(marked.sum()), float(shares[marked].sum()))


class CentredScores(NamedTuple):
    """A group's scores less `marks @ centres`. Taking that off would fill in all their zeros, so it is not done."""

    scores: SplitMatrix
    marks: Array  # a row a subject
    centres: Array

    @classmethod
    def of(cls, group: Group, task: InfluenceTask) -> CentredScores:
        if task.centre is not None:
            return cls(group.scores(task.adds_blocks), np.ones((len(group.subjects), 1)), task.centre[None])
        moved = cls(*group.moved_to(task.estimator.minimum.theta, task.parameters.to_working))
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
        scores, marks = self.scores.scaled(multiples), self.marks * multiples[:, None]
        with_centres = (scores.total(marks) - self.centres.T @ (marks.T @ marks) / 2) @ self.centres
        return scores.gram() - with_centres - with_centres.T


class Influences:
    """One group's subjects under one estimator, as `jackknife` defines their influences.

    Those who are deleted one by one have theirs in `exact`. Another's is its multiple of L (uᵢ − ū), and is never held.
    """

    def __init__(self, group: Group, task: InfluenceTask) -> None:
        self.task, self.estimator, n = task, task.estimator, len(group.subjects)
        if task.rule.has_jackknife:
            group = group.with_deletions_of(task.is_deleted(group)[0])
        self.group, self.n, self.scores = group, n, CentredScores.of(group, task)
        if task.rule.weights_each_group:
            whitener = Whitener(self.scores.products(np.ones(n)))
            self.estimator = replace(self.estimator, whitener=whitener, white=whitener(group.linear(added=False)))
        self.weights = task.on_scores(self.estimator.weights)  # L
        self.pulls, self.factors, self.multiples = np.zeros(n), np.ones(n), np.ones(n)
        self.deleted, self.exact = np.zeros(0, dtype=int), np.zeros((0, group.p))
        if task.corrected:
            self._correct()

    def _correct(self) -> None:
        """eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ). hᵢ / (1 − hᵢ) is a subject's pull, which it loses by weighting itself."""
        task, deletions = self.task, self.group.deletions(self.task.adds_blocks)
        is_deleted = np.bincount(deletions.subjects, minlength=self.n) > 0
        if self.estimator.overidentifying:
            batches = map(self.scores.written_out, self._batches(self.weights.shape[1]))
            leverage = np.concatenate([self.estimator.leverage(self.as_weighted(some.T)) for some in batches])
            self.pulls = jackknife.inflation(leverage) - 1
        self.factors = jackknife.factors(is_deleted, task.n_subjects, task.share_of_others)
        multiples, self.deleted = (1 + self.pulls) * self.factors, np.flatnonzero(is_deleted)
        working = task.parameters.to_working @ self.weights
        plain = self.scores.times(self.deleted, working.T)
        moved = jackknife.after_deletion(plain, working, deletions.renumbered(np.cumsum(is_deleted) - 1))
        self.exact = moved @ task.parameters.shared_basis.T * multiples[self.deleted, None]
        self.multiples = np.where(is_deleted, 0, multiples)

    def _batches(self, width: int) -> Iterator[slice]:
        step = max(_VALUES_AT_ONCE // width, min(width, self.n))
        return (slice(first, first + step) for first in range(0, self.n, step))

    def as_weighted(self, moments: Array) -> Array:
        """From the scores' moments on the first axis to those that the estimator weights."""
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
        """As `Subjects.tails`, for the whole group."""
        design = self.task.design
        assert isinstance(design, Subjects)
        fourth_powers, visible, largest = zip(
            *(design.tails(some, self.group.source) for _, some in self.each()), strict=True
        )
        return np.sum(fourth_powers, axis=0), reduce(merge, visible), np.concatenate(largest)

    @property
    def shift(self) -> Array:
        """Of the estimate, so that no subject weights itself."""
        return self.weights @ self.scores.total(self.pulls)

    def sums(self) -> InfluenceSums:
        """For independent subjects Σ ee' comes from the scores' products, since the scores are sparse and e is not."""
        design, units = self.task.design, self.group.units()
        if not isinstance(design, Subjects):
            assert units is not None
            return reduce(merge, (design.sums(some, units[rows]) for rows, some in self.each()))
        squares = self.weights @ self.scores.products(self.multiples) @ self.weights.T + self.exact.T @ self.exact
        return InfluenceSums(squares, *self.tails[:2]) if self.task.corrected else InfluenceSums(squares)
