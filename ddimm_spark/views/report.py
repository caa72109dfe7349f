"""The HTML report. It has no scripts and loads nothing; the template escapes every value."""

from __future__ import annotations

import base64
import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd

from ddimm_spark.version import __version__
from ddimm_spark.views.numbers import count, figure, p_value
from ddimm_spark.views.summary import Coefficients, Overview, Rows

_KINDS = {"between": "Between ", "coefficient": "Coefficient ", "block": "Block "}
_MOST_BLOCKS_LISTED = 10
_PIXELS_AN_INCH = 100


@dataclass(frozen=True)
class Report:
    overview: Overview
    ratio: str | None  # what exp(coefficient) is called, if it is one
    ratios: Coefficients
    n_observations: int
    n_subjects: int
    disagree: bool
    term_tests: pd.DataFrame
    linearity_tests: pd.DataFrame
    weight_models: dict[str, Rows | None]
    balance: pd.DataFrame | None
    heterogeneity: pd.DataFrame | None
    pictures: dict[str, Any]  # by the template's names for them: a figure, or the reason that there is none
    own_parameters: pd.DataFrame | None  # of the cells, where they are too few for a plot
    more_coefficients: bool  # than the forest plot draws
    of_population: bool  # the margins' errors
    command: str
    leads_with_effects: bool  # as after Surv, whose coefficients are those of one interval


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(lambda name: (files(__package__) / "templates" / name).read_text(encoding="utf-8"))
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def rendered(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values, version=__version__)


def _common(overview: Overview) -> dict[str, Any]:
    return {
        "formula": overview.formula,
        "coefficients": overview.coefficients.rows() if len(overview.coefficients.table) else None,
        "curves": overview.curves,
        "further": [table.rows() for table in overview.further],
        "proportional_odds": overview.proportional_odds,
        "fit_test": overview.fit_test_words,
        "warnings": overview.warnings,
    }


def notebook(overview: Overview) -> str:
    return rendered("notebook.html", **_common(overview))


def page(report: Report) -> str:
    """Fill the template, which escapes every value."""
    overview = report.overview
    has_wide_terms = len(report.term_tests) < len(overview.coefficients.table) or "averaged_over" in report.term_tests
    values = {
        "sentence": _sentence(report),
        "facts": overview.facts,
        "ratio": report.ratio and re.sub("(?i)(ratio)", r"\1s", report.ratio),
        "ratios": report.ratios.rows(),
        "terms": _test_rows(_with_averaging(report.term_tests)) if has_wide_terms else None,
        "linearity": _test_rows(report.linearity_tests) if len(report.linearity_tests) else None,
        "weight_models": report.weight_models,
        "balance": _balance_rows(report.balance),
        "per_block": overview.per_block_rows() if len(overview.per_block) else None,
        **_where_they_differ(report.heterogeneity),
        "more_coefficients": report.more_coefficients,
        "pictures": {name: picture(plot) for name, plot in report.pictures.items()},
        "own_parameters": _own_rows(report.own_parameters),
        "of_population": report.of_population,
        "command": report.command,
    }
    return rendered("report.html", **_common(overview) | values)


def _where_they_differ(heterogeneity: pd.DataFrame | None) -> dict[str, Any]:
    if heterogeneity is None or heterogeneity.empty:
        return {"split": None}
    tests = heterogeneity.reset_index()
    by_block = tests[tests.kind == "block"].sort_values("statistic", ascending=False)
    listed = pd.concat([tests[tests.kind != "block"], by_block.head(_MOST_BLOCKS_LISTED)])
    return {
        "split": _test_rows(listed.set_axis(listed.kind.map(_KINDS) + listed.name)),
        "more_blocks": len(by_block) > _MOST_BLOCKS_LISTED,
    }


def picture(plot: Any) -> dict[str, Any]:
    if isinstance(plot, str):
        return {"svg": None, "reason": plot}
    svg = base64.b64encode(plot.as_file("svg")).decode()
    return {"svg": svg, "width": round(plot.get_figwidth() * _PIXELS_AN_INCH)}


def _own_rows(table: pd.DataFrame | None) -> Rows | None:
    if table is None or table.empty:
        return None
    several = table.name.duplicated(keep=False)
    names = table.name.where(~several, table.name + ", group " + table.group)
    figures = [[figure(value, row.std_error) for value in (row.estimate, row.std_error)] for row in table.itertuples()]
    return [["", "estimate", "std. error"], *([name, *both] for name, both in zip(names, figures, strict=True))]


def _balance_rows(table: pd.DataFrame | None) -> Rows | None:
    if table is None or table.empty:
        return None
    return [["", *table.columns], *([str(name), *(f"{value:z.3f}" for value in row)] for name, row in table.iterrows())]


def _with_averaging(tests: pd.DataFrame) -> pd.DataFrame:
    over = tests.get("averaged_over", {})
    return tests.rename(index={term: f"{term}, averaged over {others}" for term, others in over.items() if others})


def _test_rows(tests: pd.DataFrame) -> Rows:
    rows = [
        [str(row.Index), f"{row.statistic:,.1f}", f"{row.df:,}", p_value(row.p_value)] for row in tests.itertuples()
    ]
    return [["", "statistic", "df", "p-value"], *rows]


def _sentence(report: Report) -> str:
    """Put into words the first term after the intercept, which is usually the one of interest."""
    coefficients, verdict = report.overview.coefficients, ""
    over = f"Over {count(report.n_observations, 'response')} from {count(report.n_subjects, 'subject')}"
    if (curves := report.overview.curves) is not None:
        return f"{over}, these curves show how each coefficient changes with {curves.time}."
    if coefficients.table.empty:
        return f"{over}, these are the thresholds."
    if report.leads_with_effects:
        row = report.overview.further[-1].table.iloc[-1]
        value, low, high = (figure(number, row.std_error) for number in (row.estimate, row.ci_low, row.ci_high))
        interval = f"{100 * coefficients.level:g}% interval {low} to {high}"
        return f"{over}, the effect on the risk is {value} ({interval}) for {row.name}."
    name = next((name for name in coefficients.table.index if name != "Intercept"), "Intercept")
    row = coefficients.table.loc[name]
    value, low, high = (figure(number, row.std_error) for number in (row.estimate, row.ci_low, row.ci_high))
    if report.overview.fit_test is not None:
        verdict = ", but the cells disagree" if report.disagree else ", with no sign that the cells disagree"
    return (
        f"{over}, the coefficient of {name} is {value} ({100 * coefficients.level:g}% interval {low} to {high})"
        f"{verdict}."
    )
