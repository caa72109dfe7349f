"""Pairwise composite likelihood: the sum of every pair's bivariate log-likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.declare import between, option
from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.copula import LEAST_ALPHA, Margins, pair_terms
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.deletions import EVENTS, Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import FAMILIES, Family
from ddimm_spark.equations.least_squares import mean_square
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.pairs import Pairs, pair_correlation
from ddimm_spark.equations.pearson import PearsonEquations
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.errors import FitError, InputError, NoRootError
from ddimm_spark.methods.gee import independence_gee

_LONGEST_GAUSSIAN, _LONGEST_DISCRETE = 1000, 100  # responses of one subject in a block
_MOST_DISPERSION = 2


@dataclass(frozen=True)
class Pairwise(Model):
    """Gaussian pairs, or a Gaussian copula for binary outcomes and counts. Quadratic in block length."""

    name = "pairwise"

    family: str = model.family_option("gaussian", "binomial", "poisson", "negative-binomial")
    link: str | None = model.link_option()
    correlation: str = model.correlation_option(*model.SERIAL)
    rho: float | None = model.rho_option()
    alpha: float | None = model.alpha_option()
    max_lag: float | None = option(None, between(0), "X", "use only pairs at most this many time steps apart")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family == "gaussian" and self.link != "identity":
            raise InputError(f"Gaussian pairwise takes the identity link only. Use --model gee for --link {self.link}.")

    def outcome_family(self) -> Family:
        return FAMILIES[self.family](self.link or ("probit" if self.family == "binomial" else None), self.alpha)

    def needs(self) -> Needs:
        limit = _LONGEST_GAUSSIAN if self.family == "gaussian" else _LONGEST_DISCRETE
        limited = self.max_lag is None or self.max_lag >= limit
        timed = self.correlation == "ar1" or self.max_lag is not None
        return Needs(order=timed, longest=limit if limited else None, memory=2, weights=False, tuning="once")

    def starter(self) -> Model:
        return independence_gee(self)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return (_Gaussian if self.family == "gaussian" else _Copula)(cell, self, scope.extent)

    def tuning(self, extent: Extent, statistics: _Suitability) -> None:
        """Check that the block as a whole suits the method. There is nothing to tune."""
        statistics.check(self.outcome_family())


class _Suitability(NamedTuple):
    responses: int
    unpaired: int
    squares: float = 0.0  # of the Pearson residuals

    def check(self, family: Family) -> None:
        if self.unpaired == self.responses:
            raise NoRootError(
                "no subject has a pair of responses. Use --model gee, or a larger --max-lag and a coarser cut of time."
            )
        dispersion = self.squares / self.responses
        if family.name != "binomial" and not family.estimates_alpha and dispersion > _MOST_DISPERSION:
            raise NoRootError(
                f"the counts vary {dispersion:.1f} times as much as the family allows, which biases a pairwise fit. "
                "Use --family negative-binomial with alpha estimated, or --model gee."
            )


class _Pairwise(Equations):
    def __init__(self, cell: Cell, method: Pairwise, extent: Extent) -> None:
        self.cell = cell
        self.family = method.outcome_family()
        self.n_observations, self.n_mean = cell.n_observations, cell.n_columns
        self.correlation: Correlation = CORRELATIONS[method.correlation].of(extent, method.rho)
        self.pairs = [Pairs(chunk, method.needs().order, method.max_lag) for chunk in cell.chunks]

    @cached_property
    def unpaired(self) -> int:
        partners = (
            pairs.sums(lambda lags: np.ones((1, *lags.shape)), np.ones((1, len(pairs.time)))) for pairs in self.pairs
        )
        return sum(int(np.sum(counts == 0)) for counts in partners)

    def statistics(self, params: Array) -> _Suitability:
        return _Suitability(self.n_observations, self.unpaired)

    def bounds(self) -> Sequence[tuple[float, float]]:
        # Pairs alone need no positive definite matrix, but near -1 and 1 their densities degenerate.
        limits = [(low, high) if low == high else (max(low, -0.999), 0.9999) for low, high in self.correlation.bounds]
        return [(LEAST_ALPHA, np.inf), *limits] if self.family.estimates_alpha else limits

    def report(self, params: Array) -> tuple[Array, Array]:
        return self.correlation.report(params)

    def notes(self, params: Array) -> list[str]:
        note = "Some responses have no partner, and add nothing to a pairwise fit; --model gee uses them."
        return [note] if self.unpaired else []


class _Forms(NamedTuple):
    """The quadratic forms of one chunk. `form` and `log` have each subject's value and two derivatives in rho."""

    scores: Array  # X' M e, for each subject
    gram: Array  # X' M X
    gradients: Array  # X' M e in all, and its derivative in rho
    form: Array  # e' M e
    log: Array  # minus half the sum of log(1 − r²)
    n_pairs: Array  # each subject's
    information: float  # for rho


class _Gaussian(_Pairwise):
    """Twice a subject's negated log-likelihood is e' M e / scale + 2 pairs log(scale) + sum of log(1 - r^2).

    M has -r / (1 - r^2) off the diagonal and the sum over partners of 1 / (1 - r^2) on it.
    """

    is_linear = True
    is_gradient = False

    def __init__(self, cell: Cell, method: Pairwise, extent: Extent) -> None:
        super().__init__(cell, method, extent)
        self.extra = ["scale", *self.correlation.names]

    def guess(self, beta: Array) -> Array:
        return np.concatenate([beta, [mean_square(self.cell, beta)], self.correlation.start()])

    def _of_lag(self, lags: Array, rho: Array) -> dict[str, Array]:
        """Each function of the lag, with its first and second derivatives in rho."""
        r, r1, r2 = (pair_correlation(self.correlation, lags, rho, order) for order in range(3))
        p = 1 / (1 - r * r)

        def chain(value: Array, first: Array, second: Array) -> Array:
            return np.stack([value, first * r1, second * r1 * r1 + first * r2])

        return {
            "diagonal": chain(p, 2 * r * p**2, (2 + 6 * r * r) * p**3),
            "off": chain(r * p, (1 + r * r) * p**2, 2 * r * (3 + r * r) * p**3),
            "log": chain(np.log(p) / 2, r * p, (1 + r * r) * p**2),
            "rest": np.stack([np.ones_like(r), r1 * r1 * (1 + r * r) * p**2]),  # the count; the information
        }

    def _partner_sums(self, pairs: Pairs, rho: Array, names: Sequence[str], rows: Array, orders: int = 3) -> Array:
        """For each response, the sum over its partners of `rows` times these functions and their derivatives."""

        def weights(lags: Array) -> Array:
            functions = self._of_lag(lags, rho)
            return np.concatenate([functions[name][:orders] for name in names])

        return pairs.sums(weights, rows)

    def _forms(self, pairs: Pairs, beta: Array, rho: Array) -> _Forms:
        """M v = diagonal v − the sum over partners of off v, for v the residuals and each column of X."""
        rows = pairs.chunk.residual_rows(beta)
        x = rows[:-1]
        e = rows[-1]
        plain = self._partner_sums(pairs, rho, ["diagonal", "log", "rest"], np.ones((1, len(e))))[:, 0]
        diagonal, of_pairs = plain[:3], plain[3:] / 2  # each pair was counted from both its ends
        m_e = diagonal * e - self._partner_sums(pairs, rho, ["off"], e[None])[:, 0]
        m_x = diagonal[0] * x - self._partner_sums(pairs, rho, ["off"], x, orders=1)[0]
        totals = pairs.chunk.subject_totals(of_pairs)
        return _Forms(
            scores=pairs.chunk.subject_totals(x * m_e[0]),
            gram=x @ m_x.T,
            gradients=m_e[:2] @ x.T,
            form=pairs.chunk.subject_totals(m_e * e),
            log=totals[:, :3],
            n_pairs=totals[:, 3],
            information=totals[:, 4].sum(),
        )

    def evaluate(self, params: Array) -> Evaluation:
        """Steps use the expected information; inference uses the observed one."""
        q = self.n_mean
        size = len(params)
        scale = params[q]
        chunks = [self._forms(pairs, params[:q], params[q + 1 :]) for pairs in self.pairs]
        scores = [
            np.column_stack(
                [c.scores, c.form[:, 0] / (2 * scale**2) - c.n_pairs / scale, c.log[:, 1] - c.form[:, 1] / (2 * scale)]
            )
            for c in chunks
        ]
        form = np.sum([c.form.sum(axis=0) for c in chunks], axis=0)
        log = np.sum([c.log.sum(axis=0) for c in chunks], axis=0)
        gradients = np.sum([c.gradients for c in chunks], axis=0)
        count = sum(c.n_pairs.sum() for c in chunks)

        expected = np.zeros((q + 2, q + 2))
        expected[:q, :q] = sum(c.gram for c in chunks)
        actual = expected.copy()
        expected[q:, q:] = [[count / scale**2, -log[1] / scale], [-log[1] / scale, sum(c.information for c in chunks)]]
        cross = -form[1] / (2 * scale**2)
        actual[q:, q:] = [[form[0] / scale**3 - count / scale**2, cross], [cross, form[2] / (2 * scale) - log[2]]]
        actual[q:, :q] = gradients[0] / scale**2, -gradients[1] / scale
        actual[:q, q + 1] = -gradients[1]
        return Evaluation.of(
            scores=np.concatenate(scores)[:, :size],
            sensitivity=actual[:size, :size],
            objective=log[0] - form[0] / (2 * scale) - count * np.log(scale),
            stepping=expected[:size, :size],
        )


class _Copula(_Pairwise):
    """Steps use the pairs' outer products of scores; inference uses the observed information."""

    can_separate = True

    def __init__(self, cell: Cell, method: Pairwise, extent: Extent) -> None:
        super().__init__(cell, method, extent)
        if (fractional := cell.y[cell.y % 1 != 0]).size:
            raise FitError(f"the outcome {fractional[0]:g} is not a whole number, as pairwise needs. Use --model gee.")
        self.extra = ["alpha", *self.correlation.names] if self.family.estimates_alpha else self.correlation.names

    def guess(self, beta: Array) -> Array:
        alpha = [0.5] if self.family.estimates_alpha else []
        rho = [np.clip(0.3, low, high) for low, high in self.correlation.bounds]
        return np.concatenate([beta, alpha, rho])

    def statistics(self, params: Array) -> _Suitability:
        pearson = PearsonEquations(self.cell, self.family, Correlation())
        at = pearson.guess(params[: self.n_mean])
        return _Suitability(self.n_observations, self.unpaired, pearson.evaluate(at).squared_residuals or 0.0)

    def edge(self, params: Array) -> str | None:
        return PearsonEquations(self.cell, self.family, Correlation()).edge(params)

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        return self._with_observed_information(params, last)

    def deletions(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Deletions:
        """Add the events' parts. Aᵢ is no sum over responses, so it is scaled by all the subject's events at once."""
        own = super().deletions(params, last, chosen, count)
        cell = self.cell
        means = self.family.link.inverse(cell.predictor(params[: self.n_mean]))[0]
        observed, expected = (cell.sum_by_subject(values) / cell.sizes for values in (cell.y, means))
        parts = [own]
        for kind, ratios in enumerate(self.family.event_ratios(observed, expected), start=EVENTS):
            parts.append(Deletions.of(own.subjects, own.left.scaled(ratios[own.subjects]), own.right, kind))
        return Deletions.joined(parts).without_zeros()

    def evaluate(self, params: Array) -> Evaluation:
        """Add up the pairs' scores. Their outer products estimate the sensitivity, as each pair is a likelihood."""
        n_margin = self.n_mean + self.family.estimates_alpha
        rho = params[n_margin:]
        parts = []
        information = np.zeros((len(params), len(params)))
        objective = 0.0
        for pairs in self.pairs:
            chunk = pairs.chunk
            margins = Margins(chunk, self.family, params[:n_margin])
            by_response = np.zeros((len(params), chunk.n_observations))
            for earlier, later, lags in pairs.diagonals():
                log, scores = pair_terms(margins, earlier, later, pair_correlation(self.correlation, lags, rho))
                scores[-1] *= pair_correlation(self.correlation, lags, rho, 1)
                scores = scores[: len(params)]
                by_response[:, earlier] += scores
                information += scores @ scores.T
                objective += log
            parts.append(chunk.sum_by_subject(by_response.T))
        return Evaluation.of(np.concatenate(parts), information, objective=objective)
