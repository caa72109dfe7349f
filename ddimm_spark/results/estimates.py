"""Named estimates with a covariance: tables, contrasts, Wald tests and confidence distributions."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.declare import Parser, between
from ddimm_spark.errors import InputError, listing
from ddimm_spark.gmm.distributions import Test, t_below, t_quantile
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.imputations import Imputed
from ddimm_spark.inference.scales import PLAIN, RISKS, Scale
from ddimm_spark.results.hypotheses import Constraints, Hypothesis, constraints
from ddimm_spark.results.legends import Legend


class Estimates:
    """Names and methods follow statsmodels."""

    def __init__(
        self,
        names: Sequence[str],
        inference: Inference,
        level: float,
        legend: Legend | None = None,
        scale: Scale = PLAIN,
    ) -> None:
        """Ratios are given as their logarithms."""
        self._legend = legend or Legend.of_names(names)
        self._names, self._linear, self._level, self._scale = list(names), inference, level, scale
        self._inference = inference
        if scale.of_ratios:
            with np.errstate(over="ignore"):
                ratios = np.exp(inference.theta)
            self._inference = Inference.with_df(ratios, inference.covariance * np.outer(ratios, ratios), inference.df)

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
        """Against zero; for a ratio, against one."""
        return pd.Series(self._linear.theta, self._names) / np.sqrt(np.diag(self._linear.covariance))

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * t_below(-np.abs(self.tvalues.to_numpy()), self._inference.df), self._names)

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._inference.covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Lower and upper limits in columns 0 and 1, at the fit's level unless `alpha` is given."""
        level = self._level if alpha is None else 1 - probability(alpha, "alpha")
        t = t_quantile((1 + level) / 2, self._inference.df)
        estimates = self._inference.theta
        errors = self.bse.to_numpy()
        limits = pd.DataFrame({side: self._scale.moved(estimates, errors, (2 * side - 1) * t) for side in (0, 1)})
        if self._scale == RISKS:  # one that has no error may be anything that a risk can be
            limits[np.isfinite(estimates) & np.isnan(errors)] = (0, 1)
        return limits.set_axis(self._names)

    def table(self, level: float | None = None, exponentiate: bool = False) -> pd.DataFrame:
        """With `exponentiate`, ratios such as odds ratios; the standard error is then by the delta method.

        Estimates that are ratios already stay as they are. Margins and means have further columns, for what each is of.
        """
        figures = self._figures(level, exponentiate)
        return (
            pd.concat([figures, pd.DataFrame(self._legend.columns, figures.index)], axis=1)
            if self._legend.columns
            else figures
        )

    def _figures(self, level: float | None = None, exponentiate: bool = False) -> pd.DataFrame:
        limits = self.conf_int(None if level is None else 1 - probability(level, "level"))
        columns = {"estimate": self.params, "std_error": self.bse, "ci_low": limits[0], "ci_high": limits[1]}
        if exponentiate and not self._scale.of_ratios:
            with np.errstate(over="ignore"):
                columns = {name: np.exp(values) for name, values in columns.items()}
            columns["std_error"] = columns["estimate"] * self.bse
        return pd.DataFrame(columns | {"p_value": self.pvalues})

    def contrast(self, hypothesis: Hypothesis) -> Estimates:
        """Linear combinations, written as "x1 - x2", "x1 = 0.5, x2 = 0", {"x1": 1, "x2": -1} or a matrix.

        Ratios are combined as logarithms, so "a - b" is their ratio, and "a = 2" is a / 2.
        """
        return with_warning(self._contrast(hypothesis))

    def _contrast(self, hypothesis: Hypothesis) -> Estimates:
        names, matrix, values = self._constraints(hypothesis)
        if not matrix.any(axis=1).all() or np.isnan(self._inference.theta[matrix.any(axis=0)]).any():
            raise InputError(
                f"The contrast {names} must involve some coefficient, and only ones that could be estimated."
            )
        are_rows = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) == 1) & (values == 0)
        if not self._scale.of_ratios:
            scale = self._scale if are_rows.all() else PLAIN
            return Estimates(
                names,
                self._linear.contrast(matrix, values),
                self._level,
                self._legend.of_contrasts(names, "Estimate"),
                scale,
            )
        if (values < 0).any():
            raise InputError(f"The contrast {names} sets a ratio against a number below zero. Write it as 'a = 1'.")
        names = [name if is_row else f"{name} (as a ratio)" for name, is_row in zip(names, are_rows, strict=True)]
        logs = self._linear.contrast(matrix, np.log(np.where(values == 0, 1, values)))
        return Estimates(names, logs, self._level, self._legend.of_contrasts(names, "Ratio"), self._scale)

    def _constraints(self, hypothesis: Hypothesis) -> Constraints:
        return constraints(hypothesis, self._names)

    def wald_test(self, hypothesis: Hypothesis) -> Test:
        """Test that all these contrasts are zero. Redundant ones are not counted."""
        return joint_test(self, hypothesis, "this hypothesis")

    def confidence_distribution(self, hypothesis: Hypothesis) -> ConfidenceDistribution:
        contrast = self.contrast(hypothesis)
        if len(contrast.params) != 1:
            raise InputError("A confidence distribution is of one contrast. Give a single expression.")
        return ConfidenceDistribution(contrast.params.item(), contrast.bse.item(), contrast.df.item(), contrast._scale)

    def __repr__(self) -> str:
        return self._figures().to_string()

    def _repr_html_(self) -> str:
        return self._figures().to_html(escape=True)


def joint_test(estimates: Estimates, hypothesis: Hypothesis, what: str) -> Test:
    """Warn where there is none. A survey's covariance may have a lower rank than the hypothesis."""
    contrasts = estimates._contrast(hypothesis)
    q = np.linalg.matrix_rank(estimates._constraints(hypothesis).matrix)
    test = contrasts._linear.joint_test()
    if np.isnan(test.p_value) or (q > test.df >= contrasts.df.min()):
        logging.getLogger("ddimm_spark").warning(
            "ddimm: There is no test of %s: too few independent subjects or PSUs stand behind its %d contrast(s). Test "
            "fewer, or merge levels.",
            what,
            q,
        )
        return Test(test.statistic, int(q), np.nan)
    return test


def with_warning(estimates: Estimates) -> Estimates:
    """Say which of these estimates have no error, and give them back."""
    if len(lacking := estimates.params.index[estimates.params.notna() & estimates.df.isna()]):
        logging.getLogger("ddimm_spark").warning(
            "ddimm: No standard error can be had for %s: it rests on a single subject, cluster or PSU, or nearly so. "
            "Merge rare levels.",
            listing(lacking),
        )
    return estimates


def are_ratios(estimates: Estimates) -> bool:
    return estimates._scale.of_ratios


def legend_of(estimates: Estimates) -> Legend:
    return estimates._legend


def level_of(estimates: Estimates) -> float:
    return estimates._level


def with_df(estimates: Estimates, level: float | None = None, exponentiate: bool = False) -> pd.DataFrame:
    """The figures of its table, and the degrees of freedom."""
    return estimates._figures(level, exponentiate).assign(df=estimates._inference.df)


def pooled(imputations: Sequence[Estimates]) -> Estimates:
    """They have the same names."""
    first, scales = imputations[0], {one._scale for one in imputations}
    if len({scale.of_ratios for scale in scales}) > 1:
        raise InputError("Only some of these estimates are ratios. Pool each kind by itself.")
    imputed = Imputed.of([one._linear for one in imputations])
    facts = {
        name: value
        for name, value in first._legend.facts.items()
        if all(one._legend.facts.get(name) == value for one in imputations)
    }
    legend = replace(first._legend, facts=facts | {"Imputations": len(imputations)})
    return Estimates(first._names, imputed, first._level, legend, first._scale if len(scales) == 1 else PLAIN)


@dataclass(frozen=True)
class ConfidenceDistribution:
    """`cdf(x)` is the confidence that the contrast is at most x; its quantiles are confidence limits."""

    estimate: float
    std_error: float
    df: float
    _scale: Scale = field(default=PLAIN, repr=False)

    def _t(self, x: Any) -> Array:
        return self._scale.standardised(np.asarray(x), np.asarray(self.estimate), np.asarray(self.std_error))

    def cdf(self, x: Any) -> Array:
        return t_below(self._t(x), self.df)[()]

    def ppf(self, confidence: Any) -> Array:
        t = t_quantile(np.asarray(confidence), self.df)
        return self._scale.moved(np.asarray(self.estimate), np.asarray(self.std_error), t)[()]

    def pdf(self, x: Any) -> Array:
        from scipy import stats  # noqa: PLC0415 - slow to import

        link, scale = self._scale.link, self._scale
        with np.errstate(all="ignore"):
            at_estimate, at_x = (link.inverse(link(np.asarray(one, dtype=float)))[1] for one in (self.estimate, x))
            density = stats.t.pdf(self._t(x), self.df) * at_estimate / at_x / self.std_error
        return np.where(np.less_equal(x, scale.low) | np.greater_equal(x, scale.high), 0, density)[()]

    def curve(self, x: Any) -> Array:
        """The two-sided p-value for the contrast being x."""
        return 2 * t_below(-np.abs(self._t(x)), self.df)[()]


def probability(value: float, name: str) -> float:
    return _parsed(between(0, 1), value, name)


def positive(value: float, name: str) -> float:
    return _parsed(between(0), value, name)


def _parsed(parse: Parser, value: float, name: str) -> float:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{name}={value!r}: {error}") from None
