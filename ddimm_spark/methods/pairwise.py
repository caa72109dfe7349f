"""Pairwise composite likelihood: the sum of every pair's bivariate log-likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddimm_spark.declare import between, option
from ddimm_spark.equations import options
from ddimm_spark.equations.base import Equations, Evaluation, Model, Needs
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.copula import Margins, pair_terms
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.families import FAMILIES, Family
from ddimm_spark.equations.least_squares import mean_square
from ddimm_spark.equations.pairs import Pairs, pair_correlation
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.solving import observed, solve
from ddimm_spark.errors import FitError, InputError, NoRootError
from ddimm_spark.methods.gee import GEEEquations, edge_of, independence_fit

_MOST_DISPERSION = 2


@dataclass(frozen=True)
class Pairwise(Model):
    """Gaussian pairs, or a Gaussian copula for binary outcomes and counts. Quadratic in block length."""

    name = "pairwise"

    family: str = options.family("gaussian", "binomial", "poisson", "negative-binomial")
    link: str | None = options.link()
    correlation: str = options.correlation(*options.SERIAL)
    rho: float | None = options.rho()
    alpha: float | None = options.alpha()
    max_lag: float | None = option(None, between(0), "X", "use only pairs at most this many time steps apart")

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_rho(self.correlation, self.rho)
        object.__setattr__(self, "link", self._family().link.name)
        if self.family == "gaussian" and self.link != "identity":
            raise InputError(f"Gaussian pairwise takes the identity link only. Use --model gee for --link {self.link}.")

    def _family(self) -> Family:
        return FAMILIES[self.family](self.link or ("probit" if self.family == "binomial" else None), self.alpha)

    def _needs(self) -> Needs:
        limit = 1000 if self.family == "gaussian" else 100
        limited = self.max_lag is None or self.max_lag >= limit
        timed = self.correlation == "ar1" or self.max_lag is not None
        return Needs(order=timed, longest=limit if limited else None, memory=2, weights=False)

    def _bind(self, cell: Cell, scope: Scope) -> Equations:
        return (_Gaussian if self.family == "gaussian" else _Copula)(cell, self, scope.extent)

    def _tuning(self, extent: Extent, statistics: _Suitability) -> None:
        """There is nothing to tune, but the block as a whole must suit the method."""
        statistics.check(self._family(), FitError)


class _Suitability(NamedTuple):
    responses: int
    unpaired: int
    squares: float = 0.0  # of the Pearson residuals

    def check(self, family: Family, error: type[FitError]) -> None:
        if self.unpaired == self.responses:
            raise error("no subject has a pair of responses. Use fewer blocks, a larger --max-lag or --model gee.")
        dispersion = self.squares / self.responses
        if family.name != "binomial" and not family.estimates_alpha and dispersion > _MOST_DISPERSION:
            raise error(
                f"the counts vary {dispersion:.1f} times as much as the family allows, which biases a pairwise fit. "
                "Use --family negative-binomial with alpha estimated, or --model gee."
            )


class _Pairwise(Equations):
    def __init__(self, cell: Cell, model: Pairwise, extent: Extent) -> None:
        self.cell, self.family = cell, model._family()
        self.n_observations, self.n_mean = cell.n_observations, len(cell._columns)
        self.correlation: Correlation = CORRELATIONS[model.correlation].of(extent, model.rho)
        self.pairs = [Pairs(chunk, model._needs().order, model.max_lag) for chunk in cell._chunks]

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
        return [(1e-6, np.inf)] * self.family.estimates_alpha + limits

    def _within_bounds(self, params: Array) -> Array:
        for at, (low, high) in enumerate(self.bounds(), start=len(params) - len(self.bounds())):
            params[at] = np.clip(params[at], low, max(low, 0.99 * high))
        return params

    def report(self, params: Array) -> tuple[Array, Array]:
        return self.correlation.report(params)

    def notes(self, params: Array) -> list[str]:
        lone = "Some responses have no partner in their block and add nothing to a pairwise fit; --model gee uses them."
        return [lone] if self.unpaired else []


class _Gaussian(_Pairwise):
    """Twice a subject's negated log-likelihood is e' M e / scale + 2 pairs log(scale) + sum of log(1 - r^2).

    M has -r / (1 - r^2) off the diagonal and the sum over partners of 1 / (1 - r^2) on it.
    """

    is_linear = True
    is_gradient = False

    def __init__(self, cell: Cell, model: Pairwise, extent: Extent) -> None:
        super().__init__(cell, model, extent)
        self.extra = ["scale", *self.correlation.names]

    def guess(self, beta: Array) -> Array:
        return np.concatenate([beta, [mean_square(self.cell, beta)], self.correlation.start()])

    def start(self) -> Array:
        _Suitability(self.n_observations, self.unpaired).check(self.family, NoRootError)
        return self._within_bounds(solve(GEEEquations(self.cell, self.family, self.correlation), rough=True).params)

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

    def evaluate(self, params: Array) -> Evaluation:
        q = self.n_mean
        scale, rho = params[q], params[q + 1 :]
        parts, gram, gradients, totals = [], np.zeros((q, q)), np.zeros((2, q)), np.zeros(8)
        for pairs in self.pairs:
            chunk = pairs.chunk
            rows = chunk._linear(params[:q])
            x, e = rows[:-1], rows[-1]

            def summed(names: Sequence[str], of: Array, orders: int = 3, pairs: Pairs = pairs) -> Array:
                def weights(lags: Array) -> Array:
                    functions = self._of_lag(lags, rho)
                    return np.concatenate([functions[name][:orders] for name in names])

                return pairs.sums(weights, of)

            plain = summed(["diagonal", "log", "rest"], np.ones((1, len(e))))[:, 0]
            m_e = plain[:3] * e - summed(["off"], e[None])[:, 0]
            gram += x @ (plain[0] * x - summed(["off"], x, 1)[0]).T
            gradients += m_e[:2] @ x.T
            by_subject = chunk.sum_by_subject(np.vstack([x * m_e[0], m_e * e, plain[3:] / 2]).T)
            form, form1, _, _, log1, _, count, _ = by_subject[:, q:].T
            own = [form / (2 * scale**2) - count / scale, log1 - form1 / (2 * scale)]
            parts.append(np.column_stack([by_subject[:, :q], *own]))
            totals += by_subject[:, q:].sum(axis=0)

        form, form1, form2, log, log1, log2, count, information = totals
        expected = np.zeros((q + 2, q + 2))
        expected[:q, :q] = gram
        sensitivity = expected.copy()
        expected[q:, q:] = [[count / scale**2, -log1 / scale], [-log1 / scale, information]]
        cross = -form1 / (2 * scale**2)
        sensitivity[q:, q:] = [[form / scale**3 - count / scale**2, cross], [cross, form2 / (2 * scale) - log2]]
        sensitivity[q:, :q] = gradients[0] / scale**2, -gradients[1] / scale
        sensitivity[:q, q + 1] = -gradients[1]
        n = len(params)
        objective = log - form / (2 * scale) - count * np.log(scale)
        return Evaluation(np.concatenate(parts)[:, :n], sensitivity[:n, :n], objective, expected[:n, :n])


class _Copula(_Pairwise):
    """Steps use the pairs' outer products of scores; inference uses the observed information."""

    can_separate = True

    def __init__(self, cell: Cell, model: Pairwise, extent: Extent) -> None:
        super().__init__(cell, model, extent)
        if (fractional := cell.y[cell.y % 1 != 0]).size:
            raise FitError(f"the outcome {fractional[0]:g} is not a whole number, as pairwise needs. Use --model gee.")
        self.extra = ["alpha"] * self.family.estimates_alpha + list(self.correlation.names)

    def start(self) -> Array:
        *pilot, dispersion = independence_fit(self.cell, self.family)
        squares = dispersion * self.n_observations
        _Suitability(self.n_observations, self.unpaired, squares).check(self.family, NoRootError)
        return self._with_rho(np.array(pilot))

    def guess(self, beta: Array) -> Array:
        return self._with_rho(np.append(beta, [0.5] if self.family.estimates_alpha else []))

    def _with_rho(self, margins: Array) -> Array:
        rho = [low if low == high else 0.3 for low, high in self.correlation.bounds]
        return self._within_bounds(np.append(margins, rho))

    def statistics(self, params: Array) -> _Suitability:
        pearson = GEEEquations(self.cell, self.family, Correlation())
        at = pearson.guess(params[: self.n_mean])
        squares = sum(np.sum(pearson.residuals(chunk, at).rows[-1] ** 2) for chunk in self.cell._chunks)
        return _Suitability(self.n_observations, self.unpaired, float(squares))

    def edge(self, params: Array) -> str | None:
        return edge_of(self.cell, self.family, params[: self.n_mean])

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        return observed(self, params, last)

    def evaluate(self, params: Array) -> Evaluation:
        n_margin = self.n_mean + self.family.estimates_alpha
        rho = params[n_margin:]
        parts, information, objective = [], np.zeros((len(params),) * 2), 0.0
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
        return Evaluation(np.concatenate(parts), information, objective)
