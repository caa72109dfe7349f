"""The HTML report. It has no scripts and loads nothing; the template escapes every value."""

from __future__ import annotations

import base64
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from ddimm_spark import __version__
from ddimm_spark.errors import InputError
from ddimm_spark.views import summary
from ddimm_spark.views.summary import count, figure, p_value

if TYPE_CHECKING:
    from ddimm_spark.results.result import Result


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(lambda name: (files(__package__) / "templates" / name).read_text(encoding="utf-8"))
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def _common(result: Result) -> dict[str, Any]:
    return {
        "formula": result._run.options.formula,
        "coefficients": summary.coefficient_rows(result),
        "fit_test": summary.fit_test_words(result),
        "warnings": result.warnings,
    }


def notebook(result: Result) -> str:
    return _templates().get_template("notebook.html").render(_common(result))


def page(result: Result, data: Any, residuals: bool, options: dict[str, Any]) -> str:
    def picture(draw: Callable[[], Any], asked_for: bool = False) -> dict[str, Any]:
        """A plot, or the reason that there is none."""
        try:
            plot = draw()
        except InputError as error:
            if asked_for:
                raise
            return {"png": None, "reason": str(error)}
        return {"png": base64.b64encode(plot._repr_png_()).decode(), "width": round(plot.get_figwidth() * 100)}

    several, own = len(result.blocks) > 1, result.per_block()
    link = result._run.options.model._family().link.name
    split = result.heterogeneity().reset_index()
    by_block = split[split.kind == "block"].sort_values("statistic", ascending=False)
    split = pd.concat([split[split.kind != "block"], by_block.head(10)])
    prefix = {"between": "Between ", "coefficient": "Coefficient ", "block": "Block "}
    return (
        _templates()
        .get_template("report.html")
        .render(
            _common(result),
            sentence=_sentence(result),
            facts=summary.facts(result),
            ratio={"logit": "Odds ratios", "log": "Ratios of means", "cloglog": "Hazard ratios"}.get(link),
            ratios=summary.coefficient_rows(result, exponentiate=True),
            terms=_test_rows(result.term_tests()) if len(result.term_tests()) < len(result.params) else None,
            per_block=summary.per_block_rows(own) if len(own) else None,
            split=_test_rows(split.set_axis(split.kind.map(prefix) + split.name)) if len(split) else None,
            more_blocks=len(by_block) > 10,
            more_coefficients=len(result.params) > 12,
            forest=picture(result.plot_blocks) if several else None,
            correlation=picture(result.plot_block_correlation) if several else None,
            cell_params=picture(result.plot_cell_params),
            residuals=picture(lambda: result.plot_residuals(data, **options), data is not None) if residuals else None,
            command=result._run.command,
            version=__version__,
        )
    )


def _test_rows(tests: pd.DataFrame) -> list[list[str]]:
    rows = [
        [str(row.Index), f"{row.statistic:,.1f}", f"{row.df:,}", p_value(row.p_value)] for row in tests.itertuples()
    ]
    return [["", "statistic", "df", "p-value"], *rows]


def _sentence(result: Result) -> str:
    """About the first term after the intercept, which is usually the one of interest."""
    table = result.table()
    name = next((name for name in table.index if name != "Intercept"), "Intercept")
    row = table.loc[name]
    value, low, high = (figure(number, row.std_error) for number in (row.estimate, row.ci_low, row.ci_high))
    verdict = (
        ""
        if result.fit_test is None
        else ", but the cells disagree"
        if result._run.rejected
        else ", with no sign that the cells disagree"
    )
    return (
        f"Over {count(result.n_observations, 'response')} from {count(result.n_subjects, 'subject')}, the "
        f"coefficient of {name} is {value} ({100 * result._level:g}% interval {low} to {high}){verdict}."
    )
