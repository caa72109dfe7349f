"""Named estimates with a covariance. It is the base of every kind of result, and answers what they all can."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.declare import Parser, between, several, whole
from ddimm_spark.errors import InputError, listing
from ddimm_spark.gmm.distributions import Test, t_below, t_quantile
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.scales import PLAIN, RISKS, Scale
from ddimm_spark.results import linearity, terms
from ddimm_spark.results.hypotheses import Constraints, Hypothesis, constraints
from ddimm_spark.results.legends import Legend
from ddimm_spark.results.terms import TermHypothesis
from ddimm_spark.runs.plain import plain
from ddimm_spark.views import summary as views

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

log = logging.getLogger("ddimm_spark")
SomeEstimates = TypeVar("SomeEstimates", bound="Estimates")


class Estimates:
    """Named estimates with their covariance. The names of the methods follow statsmodels."""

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
        self._names = list(names)
        self._linear = inference
        self._level = level
        self._scale = scale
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
        """Each estimate's t statistic against zero, or for a ratio against one."""
        return pd.Series(self._linear.theta, self._names) / np.sqrt(np.diag(self._linear.covariance))

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * t_below(-np.abs(self.tvalues.to_numpy()), self._inference.df), self._names)

    @property
    def warnings(self) -> list[str]:
        """The warnings about these estimates, with which the summary ends too."""
        if not len(lacking := self.params.index[self.params.notna() & self.df.isna()]):
            return []
        return [
            f"No standard error can be had for {listing(lacking)}: it rests on a single subject, cluster or PSU, or "
            "nearly so. Merge rare levels."
        ]

    @property
    def thresholds(self) -> Estimates | None:
        """An ordinal outcome's thresholds, the τ in link(P(Y ≤ k)) = τ − xβ."""
        return None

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
        """The estimates with their standard errors, intervals and p-values.

        With `exponentiate` they are ratios, such as odds ratios, and the standard error is by the delta method.

        Estimates that are ratios already stay as they are. Margins and means have further columns, for what each is of.
        """
        figures = self._figures(level, exponentiate)
        if not self._legend.columns:
            return figures
        return pd.concat([figures, pd.DataFrame(self._legend.columns, figures.index)], axis=1)

    def _figures(self, level: float | None = None, exponentiate: bool = False) -> pd.DataFrame:
        limits = self.conf_int(None if level is None else 1 - probability(level, "level"))
        columns = {"estimate": self.params, "std_error": self.bse, "ci_low": limits[0], "ci_high": limits[1]}
        if exponentiate and self._legend.of_risks:
            log.warning("ddimm: A risk, or a difference in risk, is not exponentiated. For ratios give scale='ratio'.")
        elif exponentiate and not self._scale.of_ratios:
            with np.errstate(over="ignore"):
                columns = {name: np.exp(values) for name, values in columns.items()}
            columns["std_error"] = columns["estimate"] * self.bse
        return pd.DataFrame(columns | {"p_value": self.pvalues})

    def contrast(self, hypothesis: Hypothesis, names: str | Sequence[str] | None = None) -> Estimates:
        """Linear combinations, written as "x1 - x2", "x1 = 0.5, x2 = 0", {"x1": 1, "x2": -1} or a matrix.

        Ratios are combined as logarithms, so "a - b" is their ratio, and "a = 2" is a / 2. Name them with `names`, or
        as in {"x1 against x2": "x1 - x2"}.
        """
        if isinstance(hypothesis, Mapping) and hypothesis and all(isinstance(v, str) for v in hypothesis.values()):
            hypothesis, names = list(map(str, hypothesis.values())), list(hypothesis)
        return with_warning(self._contrast(hypothesis, None if names is None else list(map(str, several(names)))))

    def _contrast(self, hypothesis: Hypothesis, given: list[str] | None = None) -> Estimates:
        names, matrix, values = self._constraints(hypothesis)
        if given is not None and not len(set(given)) == len(given) == len(names):
            raise InputError(f"There are {len(names)} contrast(s). Give each a name of its own.")
        names = given or names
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
        names = given or [name if row else f"{name} (as a ratio)" for name, row in zip(names, are_rows, strict=True)]
        logs = self._linear.contrast(matrix, np.log(np.where(values == 0, 1, values)))
        return Estimates(names, logs, self._level, self._legend.of_contrasts(names, "Ratio"), self._scale)

    def _constraints(self, hypothesis: Hypothesis) -> Constraints:
        return constraints(hypothesis, self._names)

    def wald_test(self, hypothesis: Hypothesis) -> Test:
        """Test that all these contrasts are zero. Redundant ones are not counted."""
        return joint_test(self, hypothesis, "this hypothesis")

    def term_tests(self) -> pd.DataFrame:
        """A Wald test for each term of the formula, given all the others, and averaged over the levels of any
        category with which it interacts. Of margins it is that a variable has no effect; of means, that they are equal.
        """
        if self._legend.designs:
            return self._tests(terms.hypotheses(self._names, self._legend.designs))
        return self._tests(_of_variables(self._names, self._legend))

    def linearity_tests(self) -> pd.DataFrame:
        """For each spline or polynomial of the formula, a Wald test that it is a straight line."""
        design = self._legend.designs.get("mean")
        return self._tests(() if design is None else linearity.hypotheses(self._names, design))

    def _tests(self, hypotheses: Iterable[TermHypothesis]) -> pd.DataFrame:
        """Make a table of tests. Where some term is averaged over the levels of others, a last column names them."""
        known = [one for one in hypotheses if self.params[one.matrix.any(axis=0)].notna().all()]
        tests = [asdict(joint_test(self, one.matrix, one.term)) for one in known]
        table = pd.DataFrame(tests, [one.term for one in known], columns=["statistic", "df", "p_value"])
        over = [one.averaged_over for one in known]
        return table.assign(averaged_over=over) if any(over) else table

    def confidence_distribution(self, hypothesis: Hypothesis) -> ConfidenceDistribution:
        """The confidence distribution of one contrast, whose quantiles are its confidence limits."""
        contrast = self.contrast(hypothesis)
        if len(contrast.params) != 1:
            raise InputError("A confidence distribution is of one contrast. Give a single expression.")
        return ConfidenceDistribution(contrast.params.item(), contrast.bse.item(), contrast.df.item(), contrast._scale)

    # Showing them

    def summary(self, level: float | None = None, exponentiate: bool = False) -> views.Text:
        """What was fitted, the table and any warnings, as text."""
        legend = self._legend
        counts = "; ".join(
            f"{name.lower()} {value:,}" for name, value in legend.facts.items() if isinstance(value, int)
        )
        facts = [*legend.model.items(), *([("Data", counts)] if counts else [])]
        return views.as_text([views.facts_section(facts), *self._tables(level, exponentiate)], self.warnings)

    def _tables(self, level: float | None, exponentiate: bool) -> list[str]:
        legend = self._legend
        shown = level or self._level
        is_exponentiated = exponentiate and not (legend.of_risks or self._scale.of_ratios)
        title = legend.measure if legend.columns else ""
        tables = [
            views.Coefficients(
                with_df(self, level, exponentiate), None, shown, is_exponentiated, title, legend.with_tests
            )
        ]
        if (thresholds := self.thresholds) is not None:
            tables.append(views.Coefficients(with_df(thresholds, level), None, shown, False, "Thresholds", False))
        return [views.aligned(table.rows()) for table in tables]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        thresholds = self.thresholds
        return plain(
            {
                "format": 1,
                "formula": self._legend.model.get("Formula"),
                "coefficients": records(self),
                "covariance": self._inference.covariance,
                "level": self._level,
                "thresholds": thresholds and records(thresholds),
                "warnings": self.warnings,
            }
        )

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def plot(
        self,
        term: str | None = None,
        *,
        levels: Sequence[Any] | None = None,
        level: float | None = None,
        exponentiate: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the estimates with their intervals: along a time or a dose if they have one, or else as a forest plot.

        A `term` chooses among coefficients, and `levels` among the levels of the variable or of the term's category.
        """
        pictures = import_module("ddimm_spark.results.pictures")
        return pictures.figure([picture_of(self, term, levels, level, exponentiate)], ax)

    def __repr__(self) -> str:
        return self._figures().to_string()

    def _repr_html_(self) -> str:
        return self._figures().to_html(escape=True)


def picture_of(
    estimates: Estimates, term: str | None, levels: Sequence[Any] | None, level: float | None, exponentiate: bool
) -> Any:
    legend = estimates._legend
    is_exponentiated = exponentiate and not (legend.of_risks or estimates._scale.of_ratios)
    if is_exponentiated:
        legend = replace(legend, axis=(legend.exponentiated or f"exp({legend.axis})").lower())
    table = estimates.table(level, exponentiate)
    of_ratios = is_exponentiated or estimates._scale.of_ratios
    pictures = import_module("ddimm_spark.results.pictures")
    return pictures.picture(table, legend, term, levels, level or estimates._level, of_ratios)


def _of_variables(names: list[str], legend: Legend) -> Iterator[TermHypothesis]:
    """Test together the estimates that differ only in the level of their variable."""
    members: dict[str, list[int]] = {}
    for caption in (caption for caption in legend.captions if caption.name is not None):
        where = ", ".join(f"{name} = {value}" for name, value in caption.where)
        term = " | ".join(filter(None, [":".join(caption.factors), where]))
        members.setdefault(term, []).append(names.index(str(caption.name)))
    for term, places in members.items():
        rows = np.eye(len(names))[places]
        if legend.with_tests or len(rows) > 1:
            yield TermHypothesis(term, rows if legend.with_tests else rows[1:] - rows[0])


def records(estimates: Estimates) -> list[dict[str, Any]]:
    return estimates.table().assign(df=estimates.df.to_numpy()).rename_axis("name").reset_index().to_dict("records")


def joint_test(estimates: Estimates, hypothesis: Hypothesis, what: str) -> Test:
    """Test a hypothesis, or warn that there is no test. A survey's covariance may have a lower rank than it."""
    contrasts = estimates._contrast(hypothesis)
    q = np.linalg.matrix_rank(estimates._constraints(hypothesis).matrix)
    test = contrasts._linear.joint_test()
    if np.isnan(test.p_value) or (q > test.df >= contrasts.df.min()):
        log.warning(
            "ddimm: There is no test of %s: too few independent subjects or PSUs stand behind its %d contrast(s). Test "
            "fewer, or merge levels.",
            what,
            q,
        )
        return Test(test.statistic, int(q), np.nan)
    return test


def with_warning(estimates: SomeEstimates) -> SomeEstimates:
    """Log the estimates' warnings, and give the estimates back."""
    for warning in estimates.warnings:
        log.warning("ddimm: %s", warning)
    return estimates


def are_ratios(estimates: Estimates) -> bool:
    return estimates._scale.of_ratios


def legend_of(estimates: Estimates) -> Legend:
    return estimates._legend


def level_of(estimates: Estimates) -> float:
    return estimates._level


def with_df(estimates: Estimates, level: float | None = None, exponentiate: bool = False) -> pd.DataFrame:
    """Give the figures of the estimates' table, and their degrees of freedom."""
    return estimates._figures(level, exponentiate).assign(df=estimates._inference.df)


def linear_part(estimates: Estimates) -> tuple[Inference, Scale]:
    """Give the estimates as they are contrasted, so ratios as logarithms, and their scale."""
    return estimates._linear, estimates._scale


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


def counted(value: int, name: str) -> int:
    return int(_parsed(whole(1), value, name))


def positive(value: float, name: str) -> float:
    return _parsed(between(0), value, name)


def _parsed(parse: Parser, value: float, name: str) -> float:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{name}={value!r}: {error}") from None
