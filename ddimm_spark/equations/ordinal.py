"""Ordered categories under working independence: the scores of P(Y ≤ k) = F(cₖ − η).

The outcome is a category's place, from zero. η has an intercept, so the first cut c₀ is zero, and the parameters
after the mean's are the other cuts. The thresholds that users see are the cuts less the intercept.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.base import RowwiseEquations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import Ordinal
from ddimm_spark.equations.least_squares import project

_VALUES_AT_ONCE = 1_000_000


class _Terms(NamedTuple):
    """A response's probability is F(upper) − F(lower). Arrays have a row a parameter and a column a response."""

    scores: Array
    upper: Array  # the derivative of the upper limit
    lower: Array
    by_upper: Array  # minus the derivative of the scores in that limit
    by_lower: Array
    log_likelihood: float


class OrdinalEquations(RowwiseEquations):
    can_separate = True

    def __init__(self, cell: Cell, family: Ordinal, counts: Array) -> None:
        """`counts` are those of the categories, in all the data that these equations are summed over."""
        self.cell, self.family, self.counts = cell, family, counts
        self.n_observations = cell.n_observations
        self.n_mean = cell.n_columns
        self.n_cuts = len(counts) - 2

    def guess(self, beta: Array) -> Array:
        """The cuts that give each category its share. With no coefficients yet, the intercept does so too."""
        shares = np.cumsum(self.counts + 0.5)
        thresholds = self.family.link(shares[:-1] / shares[-1])
        if not beta.any():
            beta = project(self.cell, np.full(self.n_observations, -thresholds[0]))
        return np.append(beta, thresholds[1:] - thresholds[0])

    def evaluate(self, params: Array) -> Evaluation:
        return self._evaluate(params, relaxed=False)

    def relaxed(self, params: Array) -> Evaluation:
        """Evaluate with further parameters, all zero, by which each column but the first would move each cut."""
        return self._evaluate(params, relaxed=True)

    def _evaluate(self, params: Array, relaxed: bool) -> Evaluation:
        scores = []
        sensitivity = np.zeros(())
        objective = 0.0
        width = self.n_mean + self.n_cuts * (self.n_mean if relaxed else 1)
        for chunk in self.cell.chunks_of(_VALUES_AT_ONCE // width):
            terms = self._terms_of(chunk, params, relaxed)
            scores.append(chunk.subject_totals(terms.scores))
            sensitivity = sensitivity + terms.by_upper @ terms.upper.T + terms.by_lower @ terms.lower.T
            objective += terms.log_likelihood
        return Evaluation.of(np.concatenate(scores), sensitivity, objective=objective)

    def terms(self, params: Array, chunk: Cell, weightings: Sequence[Array]) -> Iterator[Deletions]:
        terms = self._terms_of(chunk, params, relaxed=False)
        limits = (terms.by_upper, terms.upper), (terms.by_lower, terms.lower)
        subject = chunk.subject
        for weights in weightings:
            yield Deletions.joined([Deletions.of(subject, (weights * slope).T, limit.T) for slope, limit in limits])

    def event_ratios(self, params: Array, chunk: Cell) -> list[Array]:
        """An event is a response above the lowest category, and a non-event one below the highest."""
        cuts = np.append(0, params[self.n_mean :])
        eta = chunk.predictor(params[: self.n_mean])
        beyond = np.full(len(eta), np.inf)
        above_lowest = self.family.between(cuts[0] - eta, beyond)
        below_highest = self.family.between(-beyond, cuts[-1] - eta)
        return [(chunk.outcome > 0) / (above_lowest + TINY), (chunk.outcome < len(cuts)) / (below_highest + TINY)]

    def subjects_in_categories(self) -> Array:
        outcome, firsts = self.cell.outcome, self.cell.starts[:-1]
        return np.array([np.logical_or.reduceat(outcome == k, firsts).sum() for k in range(len(self.counts))])

    def _terms_of(self, chunk: Cell, params: Array, relaxed: bool) -> _Terms:
        moves_cuts = chunk.design.with_splines(None).written_out() if relaxed else np.ones((1, chunk.n_observations))
        moves_cuts[0], x = 1, chunk.design.written_out()
        upper, lower = (self._derivative(x, moves_cuts, chunk.outcome - step) for step in (0, 1))
        return self._of_limits(chunk, params, chunk.predictor(params[: self.n_mean]), upper, lower)

    def _derivative(self, x: Array, moves_cuts: Array, cut: Array) -> Array:
        """Give the derivative of c − η in the parameters, where each response has its own cut c."""
        is_cut = cut == np.arange(1, self.n_cuts + 1)[:, None]
        return np.vstack([-x, (moves_cuts[:, None, :] * is_cut).reshape(-1, len(cut))])

    def _of_limits(self, chunk: Cell, params: Array, eta: Array, upper: Array, lower: Array) -> _Terms:
        """With a = f(upper) / P and b = f(lower) / P, the score is a d(upper) − b d(lower)."""
        cuts = np.concatenate([[-np.inf, 0], params[self.n_mean :], [np.inf]])
        y = chunk.outcome.astype(np.intp)
        high, low = cuts[y + 1] - eta, cuts[y] - eta
        probability = self.family.between(low, high) if (np.diff(cuts) > 0).all() else np.full(len(y), np.nan)
        (at_high, high_slope), (at_low, low_slope) = self.family.density(high), self.family.density(low)
        a = at_high / probability
        b = at_low / probability
        weights = np.ones(len(y))
        for more in (chunk.weights, chunk.sampling):
            weights = weights if more is None else weights * more
        scores = weights * (a * upper - b * lower)
        return _Terms(
            scores=scores,
            upper=upper,
            lower=lower,
            by_upper=a * (scores - weights * high_slope * upper),
            by_lower=-b * (scores - weights * low_slope * lower),
            log_likelihood=float(weights @ np.log(probability)),
        )
