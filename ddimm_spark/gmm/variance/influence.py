"""What a group's scores say once the estimate is known.

That is each subject's influence on it, the group's share of the final equations, and the nuisance parameters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.inference import Inference
from ddimm_spark.gmm.moments import Moments, Whitener
from ddimm_spark.gmm.summaries.group import Group
from ddimm_spark.gmm.summaries.parameters import Parameters
from ddimm_spark.gmm.summaries.support import MOST_VALUES, SMALL_SAMPLE, VISIBLE_SHARE, largest
from ddimm_spark.gmm.sums import Prominent
from ddimm_spark.gmm.variance import jackknife
from ddimm_spark.gmm.variance import nuisance as nuisance_parameters
from ddimm_spark.gmm.variance.survey import Sampling, UnitSums
from ddimm_spark.solver.matrices import without_own_share


@dataclass(frozen=True)
class Task:
    """What the driver asks of every group, for one estimator."""

    rule: str
    estimator: Estimator
    parameters: Parameters
    corrected: bool
    n_subjects: int
    centre: Array | None  # the mean of the scores, as the rule stacks or adds them; None moves them to the estimate
    sampling: Sampling | None  # of a survey


class InfluenceSums(NamedTuple):
    """Over subjects, of their influences on theta."""

    shift: Array
    squares: Array
    fourth_powers: Array  # in units of the uncorrected standard errors
    influences: dict[int, Array]  # each group's prominent ones
    by_unit: UnitSums | None  # in a survey

    def inference(self, task: Task) -> Inference:
        minimum = task.estimator.minimum
        found = Inference.asymptotic(minimum.theta + self.shift, self.squares)
        if task.sampling is not None and self.by_unit is not None:
            df = np.full(len(self.shift), float(task.sampling.df(task.n_subjects)))
            found = Inference(found.theta, self.by_unit.covariance(task.sampling), df)
        elif task.corrected:
            most = np.full(len(self.shift), task.n_subjects - task.estimator.spare - 1.0)
            df = jackknife.degrees_of_freedom(self.squares.diagonal() / minimum.errors**2, self.fourth_powers, most)
            influences = np.vstack([rows for _, rows in sorted(self.influences.items())])
            found = replace(found, df=df, influences=influences, most_df=most)
        return found.only(minimum.estimable)


class Details(NamedTuple):
    """What later questions need, beside the estimate. The last three are None where nothing needs them."""

    groups: dict[int, Moments]  # each group's share of the final p equations
    nuisance: nuisance_parameters.NuisanceSums
    in_groups: Prominent | None  # in those equations
    in_blocks: Prominent | None
    in_blocks_alone: Prominent | None
    pull: Array | None


class Influences:
    """One group's subjects under one estimator, as `jackknife` defines their influences. A column is a subject."""

    def __init__(self, group: Group, task: Task) -> None:
        self.task, self.whole, self.estimator = task, group, task.estimator
        self.group = group if task.rule == "paper" else self._with_visible_deletions(group)
        if task.centre is None:
            self.group = self.group.moved_to(self.estimator.minimum.theta, task.parameters.to_working)
        self.scores = self.group.scores(added=task.rule == "average")
        if task.centre is not None:
            self.scores = self.scores - task.centre[:, None]
        self.moments, self.white_linear = self._as_weighted()
        self.mixing = self.estimator.whitener.transposed(self.estimator.directions).T
        self.reduced = self.mixing @ self.moments  # the scores of the final p equations
        self.plain = self.estimator.minimum.root @ self.reduced  # dᵢ
        self.final = self.plain  # eᵢ, times the root of its factor in the covariance
        self.leverage, self.factors = np.zeros(len(group.subjects)), np.ones(len(group.subjects))
        if task.corrected:
            self._correct()

    def _as_weighted(self) -> tuple[Array, Array]:
        """The scores of the moments that the estimator weights, and its whitened rows of [A, b]."""
        u, linear = self.scores, self.whole.linear(added=self.task.rule == "average")
        if self.task.rule != "average":
            u, linear = self.estimator.adding(u), self.estimator.adding(linear)
        if self.task.rule == "paper":  # each group has its own weights
            whitener = Whitener(u @ u.T)
            self.estimator = replace(self.estimator, whitener=whitener, white=whitener(linear))
        return u, self.estimator.whitener(linear)

    def _weights_of(self, block: int) -> Array:
        """From one block's moments to the working theta."""
        return self.task.parameters.to_working @ self.estimator.adding.of_block(self.estimator.weights, block)

    def _shares(self, block: int, matrices: Array) -> Array:
        """trace(L Aᵢ): how many effects' worth of the information each subject holds in this block."""
        effects_a_parameter = self.task.parameters.n_effects / self.whole.p
        return np.einsum("kl,nlk->n", self._weights_of(block), matrices[..., :-1]) * effects_a_parameter

    def _with_visible_deletions(self, group: Group) -> Group:
        """Which subjects a cell finds prominent depends on the cut. Their share of the whole does not."""
        if self.task.n_subjects <= SMALL_SAMPLE or self.task.parameters.per_block:
            return group
        shares = np.zeros(len(group.subjects))
        for block, rows, matrices in group.deletions():
            shares[rows] += self._shares(block, matrices)
        return group.with_deletions_of(shares > VISIBLE_SHARE)

    def _correct(self) -> None:
        """eᵢ = inv(I − L Aᵢ) dᵢ / (1 − hᵢ)."""
        parameters, p = self.task.parameters, self.group.p
        has_share = np.zeros(len(self.leverage), dtype=bool)
        for _, rows, _ in self.group.deletions():
            has_share[rows] = True
        place, lines = np.cumsum(has_share) - 1, np.zeros((has_share.sum(), p, p + 1))
        for block, rows, matrices in self.group.deletions():
            lines[place[rows]] += self._weights_of(block) @ matrices
        lines[..., p] += (parameters.to_working @ self.plain[:, has_share]).T
        moved = parameters.shared_basis @ without_own_share(lines[..., :p], lines[..., p:])[..., 0].T
        self.leverage = self.estimator.spare_leverage(self.moments)
        self.factors = jackknife.factors(has_share, self.task.n_subjects, parameters.n_effects)
        multiples = jackknife.inflation(self.leverage) * self.factors
        self.final = self.plain * multiples
        self.final[:, has_share] = moved * multiples[has_share]

    @property
    def _pulls(self) -> Array:
        """hᵢ / (1 − hᵢ): the share of its influence that a subject loses by weighting itself."""
        return jackknife.inflation(self.leverage) - 1

    @cached_property
    def _standardised(self) -> tuple[Array, Array]:
        """Of the influences in standard errors: each subject's largest square, and each coefficient's fourth powers."""
        largest_squares, fourth_powers = np.zeros(len(self.leverage)), []
        for row, error in zip(self.final, self.estimator.minimum.errors, strict=True):
            squares = row * row * (1 / error**2)
            np.maximum(largest_squares, squares, out=largest_squares)
            fourth_powers.append(np.dot(squares, squares))
        return largest_squares, np.array(fourth_powers)

    def sums(self) -> InfluenceSums:
        (largest_squares, fourth_powers), influences = self._standardised, {}
        if self.task.corrected:
            visible = (largest_squares > VISIBLE_SHARE) | (self.task.n_subjects <= SMALL_SAMPLE)
            influences[self.group.index] = self.final[:, visible].T
        sampling = self.task.sampling
        return InfluenceSums(
            shift=self.plain @ self._pulls,
            squares=self.final @ self.final.T,
            fourth_powers=fourth_powers,
            influences=influences,
            by_unit=None if sampling is None else UnitSums.of(self.final, self.whole.units(), sampling),
        )

    def details(self, block_centres: Array | None, alone_centres: Array | None, block_shares: Array) -> Details:
        """The centres are those of the stacked scores, where there are such; `block_shares` are of the responses."""
        equations = self.estimator.directions.T @ self.white_linear
        mean = self.reduced.mean(axis=1)
        variance = self.reduced @ self.reduced.T - len(self.leverage) * np.outer(mean, mean)
        details = Details(
            groups={self.group.index: Moments(equations[:, :-1], equations[:, -1], variance)},
            nuisance=nuisance_parameters.sums(
                self.group, self.estimator, self.moments, self.final, self.factors, self.task.parameters
            ),
            in_groups=None,
            in_blocks=None,
            in_blocks_alone=None,
            pull=None,
        )
        if not self.task.corrected or self.task.parameters.curves:
            return details
        chosen = self._prominent(block_shares)
        details = details._replace(in_groups=self._in_final_equations(mean, chosen))
        if alone_centres is not None:
            details = details._replace(in_blocks_alone=_in_blocks(self.whole.alone(), alone_centres, chosen))
        if block_centres is not None:
            details = details._replace(in_blocks=_in_blocks(self.whole, block_centres, chosen))
        if self.estimator.spare:
            others = np.ones(len(self.leverage))
            others[chosen] = 0
            details = details._replace(pull=self.scores @ (self._pulls * others) / self.estimator.spare)
        return details

    def _prominent(self, block_shares: Array) -> Array:
        """The subjects whom the driver keeps, within this group's part of its allowance."""
        group, n = self.whole, self.task.n_subjects
        most = MOST_VALUES * len(group.subjects) // (n * group.n_blocks * group.p * (group.p + 2))
        if n <= SMALL_SAMPLE and len(group.subjects) <= most:
            return np.arange(len(group.subjects))
        shares = self._standardised[0].copy()
        for block, rows, matrices in group.deletions():
            shares[rows] = np.maximum(shares[rows], self._shares(block, matrices) / block_shares[block])
        return largest(shares, above=VISIBLE_SHARE, most=most)

    def _in_final_equations(self, mean: Array, chosen: Array) -> Prominent:
        by_block, adding = _deletions_by_block(self.whole, chosen), self.estimator.adding
        deletions = sum(adding.of_block(self.mixing, j) @ by_block[:, j] for j in range(self.whole.n_blocks))
        centred = self.reduced[:, chosen].T - mean
        return Prominent(np.full(len(chosen), self.group.index), centred, np.expand_dims(deletions, 1))


def _in_blocks(group: Group, centres: Array, chosen: Array) -> Prominent:
    scores = group.scores(added=False)[:, chosen].T - centres if len(chosen) else np.zeros((0, len(centres)))
    return Prominent(np.full(len(chosen), group.index), scores, _deletions_by_block(group, chosen))


def _deletions_by_block(group: Group, chosen: Array) -> Array:
    place = np.full(len(group.subjects), -1)
    place[chosen] = np.arange(len(chosen))
    found = np.zeros((len(chosen), group.n_blocks, group.p, group.p + 1))
    for block, rows, matrices in group.deletions():
        kept = place[rows] >= 0
        found[place[rows[kept]], block] = matrices[kept]
    return found
