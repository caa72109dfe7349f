"""Named estimates with a covariance: tables, contrasts, Wald tests and confidence distributions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.declare import Parser, between
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.distributions import Test, t_below, t_quantile, wald
from ddimm_spark.gmm.inference import Inference
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.results.hypotheses import Hypothesis, constraints


class Estimates:
    """Names and methods follow statsmodels."""

    def __init__(self, names: Sequence[str], inference: Inference, level: float) -> None:
        self._names, self._inference, self._level = list(names), inference, level

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._inference.theta, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diag(self._inference.covariance)), self._names)

    @property
    def df(self) -> pd.Series:
        """Each estimate's degrees of freedom; infinite without the small-sample correction."""
        return pd.Series(self._inference.df, self._names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * t_below(-np.abs(self.tvalues.to_numpy()), self._inference.df), self._names)

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._inference.covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Lower and upper limits in columns 0 and 1, at the fit's level unless `alpha` is given."""
        level = self._level if alpha is None else 1 - probability(alpha, "alpha")
        reach = self.bse * t_quantile((1 + level) / 2, self._inference.df)
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def table(self, level: float | None = None, exponentiate: bool = False) -> pd.DataFrame:
        """With `exponentiate`, ratios such as odds ratios; the standard error is then by the delta method."""
        limits = self.conf_int(None if level is None else 1 - probability(level, "level"))
        columns = {"estimate": self.params, "std_error": self.bse, "ci_low": limits[0], "ci_high": limits[1]}
        if exponentiate:
            with np.errstate(over="ignore"):
                columns = {name: np.exp(values) for name, values in columns.items()}
            columns["std_error"] = columns["estimate"] * self.bse
        return pd.DataFrame(columns | {"p_value": self.pvalues})

    def contrast(self, hypothesis: Hypothesis) -> Estimates:
        """Linear combinations, written as "x1 - x2", "x1 = 0.5, x2 = 0", {"x1": 1, "x2": -1} or a matrix."""
        names, matrix, values = constraints(hypothesis, self._names)
        if not matrix.any(axis=1).all() or np.isnan(self._inference.theta[matrix.any(axis=0)]).any():
            raise InputError(
                f"The contrast {names} must involve some coefficient, and only ones that could be estimated."
            )
        return Estimates(names, self._inference.contrast(matrix, values), self._level)

    def wald_test(self, hypothesis: Hypothesis) -> Test:
        """Test that all these contrasts are zero. Redundant ones are not counted."""
        contrasts = self.contrast(hypothesis)._inference
        white = Whitener(contrasts.covariance)(contrasts.theta)
        return wald(float(white @ white), len(white), contrasts.df.min())

    def confidence_distribution(self, hypothesis: Hypothesis) -> ConfidenceDistribution:
        contrast = self.contrast(hypothesis)
        if len(contrast.params) != 1:
            raise InputError("A confidence distribution is of one contrast. Give a single expression.")
        return ConfidenceDistribution(contrast.params.item(), contrast.bse.item(), contrast.df.item())

    def __repr__(self) -> str:
        return self.table().to_string()

    def _repr_html_(self) -> str:
        return self.table().to_html(escape=True)


class Ratios(Estimates):
    """Intervals and p-values are made on the scale of logarithms, and the p-value is for a ratio of one."""

    def __init__(self, names: Sequence[str], logs: Inference, level: float) -> None:
        self._logs, ratios = Estimates(names, logs, level), np.exp(logs.theta)
        linear = replace(logs.contrast(np.diag(np.nan_to_num(ratios)), np.zeros(len(ratios))), theta=ratios)
        super().__init__(names, linear, level)

    @property
    def tvalues(self) -> pd.Series:
        return self._logs.tvalues

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        return np.exp(self._logs.conf_int(alpha))


@dataclass(frozen=True)
class ConfidenceDistribution:
    """`cdf(x)` is the confidence that the contrast is at most x; its quantiles are confidence limits."""

    estimate: float
    std_error: float
    df: float

    def cdf(self, x: Any) -> Array:
        return t_below((np.asarray(x) - self.estimate) / self.std_error, self.df)[()]

    def ppf(self, confidence: Any) -> Array:
        return self.estimate + self.std_error * t_quantile(np.asarray(confidence), self.df)[()]

    def pdf(self, x: Any) -> Array:
        from scipy import stats  # noqa: PLC0415 - slow to import

        return stats.t.pdf(x, self.df, self.estimate, self.std_error)

    def curve(self, x: Any) -> Array:
        """The two-sided p-value for the contrast being x."""
        return 2 * t_below(-np.abs(np.asarray(x) - self.estimate) / self.std_error, self.df)[()]


def probability(value: float, name: str) -> float:
    return _parsed(between(0, 1), value, name)


def positive(value: float, name: str) -> float:
    return _parsed(between(0), value, name)


def _parsed(parse: Parser, value: float, name: str) -> float:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{name}={value!r}: {error}") from None
