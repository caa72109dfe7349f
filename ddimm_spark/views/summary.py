"""The summary in plain text, and the wording that the report shares with it."""

from __future__ import annotations

import html
import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddimm_spark.declare import options_of
from ddimm_spark.errors import listing
from ddimm_spark.runs.run import Run

if TYPE_CHECKING:
    from ddimm_spark.results.result import Result

_WIDTH = 100


class Text(str):
    """Text that a notebook or a prompt shows as it is."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def figure(value: float, error: float) -> str:
    """To the third significant digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return "" if math.isnan(value) else f"{value:.4g}"
    places = 2 - math.floor(math.log10(error))
    if -6 <= places <= 8 and abs(value) < 1e12:
        return f"{value:.{max(places, 0)}f}"
    digits = places + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 0), 12)}e}"


def p_value(p: float) -> str:
    if math.isnan(p):
        return ""
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.01 else f"{p:.3f}"


def median_fact(run: Run, name: str) -> float | None:
    values = [cell.facts[name] for cell in run.combination.cells if name in cell.facts]
    return float(np.median(values)) if values else None


def coefficient_rows(result: Result, level: float | None = None, exponentiate: bool = False) -> list[list[str]]:
    """The heading and the rows. Where the fit test rejects, the average stands beside the efficient estimate."""
    tail = 50 * (1 - (level or result._level))
    rows = [
        [
            "",
            "exp(estimate)" if exponentiate else "estimate",
            "std. error",
            f"{tail:.4g}%",
            f"{100 - tail:.4g}%",
            "p-value",
        ]
    ]
    for name, row in result.table(level, exponentiate).iterrows():
        rows.append([str(name), *(figure(value, row.std_error) for value in row.iloc[:4]), p_value(row.p_value)])
    if result._run.rejected and result.average is not None and result._run.combination.rule != "average":
        rows[0] += ["average", "std. error"]
        for cells, (_, row) in zip(rows[1:], result.average.table(level, exponentiate).iterrows(), strict=True):
            cells += [figure(row.estimate, row.std_error), figure(row.std_error, row.std_error)]
    return rows


def per_block_rows(table: pd.DataFrame) -> list[list[str]]:
    rows = [
        [f"{r.block}: {r.name}", figure(r.estimate, r.std_error), figure(r.std_error, r.std_error)]
        for r in table.itertuples()
    ]
    return [["Per-block terms", "estimate", "std. error"], *rows]


def facts(result: Result) -> list[tuple[str, str]]:
    """What was fitted, to what, and how."""
    run = result._run
    plan, model, combination = run.plan, run.options.model, run.combination
    settings = [
        f"{name.replace('_', ' ')} {value}" for name in options_of(model) if (value := getattr(model, name)) is not None
    ]
    rows = [
        ("Formula", run.options.formula),
        (
            "Model",
            f"{model.name}: {', '.join(settings)}" if model.name else f"your function {model._settings()['function']}",
        ),
    ]
    rows += [(name.capitalize(), column) for name in ("offset", "weights") if (column := getattr(run.options, name))]
    if plan.encoding.modelled_level:
        rows.append(("Outcome", f"1 where {plan.encoding.outcome.name} is {plan.encoding.modelled_level}"))
    used = f"{count(result.n_observations, 'response')} from {count(result.n_subjects, 'subject')}"
    rows.append(("Data", f"{used}; each {run.options.subject} is treated as independent"))
    dropped = [
        f"{count(d['responses'], 'response')}, {count(d['subjects'], 'subject')}: {d['reason']}" for d in run.dropped
    ]
    rows += [("" if at else "Dropped", line) for at, line in enumerate(dropped or ["none"])]
    by = plan.blocks.column or (plan.clock.name if plan.clock and len(plan.blocks) > 1 else None)
    blocks = f"J = {count(len(result.blocks), 'block')}" + (f" of {by}" if by else "")
    how = combination.rule + ", small-sample correction" * combination.small_sample
    rows.append(("Cells", f"{blocks}, K = {count(len(result.groups), 'group')}; {how}"))
    if run.refinements:
        rows.append(("Passes", f"{run.refinements:,} after the first: {run.refined_because}"))
    if combination.added_up:
        rows.append(("Added up", f"{listing(combination.added_up)}: too few subjects or events to weight each block"))
    if plan.clock is not None and getattr(model, "correlation", "") == "ar1":
        rho = [cell.own[cell.own_names.index("rho")] for cell in combination.cells if "rho" in cell.own_names]
        typical = f"; median rho {np.nanmedian(rho):.3g}" if np.isfinite(rho).any() else ""
        rows.append(("Time", f"one step is {plan.clock.step_words}{typical}"))
    if references := plan.encoding.mean.references():
        rows.append(("Reference", "; ".join(f"{name} = {level}" for name, level in references.items())))
    if (bandwidth := median_fact(run, "bandwidth")) is not None:
        rows.append(
            (
                "Bandwidth",
                f"{bandwidth:.3g} in the equation, {median_fact(run, 'density_bandwidth'):.3g} for the density "
                "(median cell)",
            )
        )
    if result.log_likelihood is not None:
        rows.append(
            ("Log-lik.", f"{result.log_likelihood:.3f}" + " (summed over cells)" * (len(combination.cells) > 1))
        )
    return rows


def fit_test_words(result: Result) -> str:
    if (test := result.fit_test) is None:
        return "Fit test: none, as there are no spare moments to compare."
    p = f"= {p_value(test.p_value)}".replace("= <", "< ")
    verdict = "the cells disagree" if result._run.rejected else "no sign that the cells disagree"
    if result._run.rejected and result._run.combination.rule == "average":
        verdict = "the blocks differ, and this is their average"
    return f"Fit test: Q = {test.statistic:,.1f} on {test.df:,} df, p {p}: {verdict}."


def text(result: Result, level: float | None, exponentiate: bool) -> Text:
    sections = [
        "\n".join(
            textwrap.fill(value, _WIDTH, initial_indent=f"{name:<11}", subsequent_indent=" " * 11)
            for name, value in facts(result)
        ),
        _aligned(coefficient_rows(result, level, exponentiate)),
    ]
    if len(own := result.per_block()):
        shown = _aligned(per_block_rows(own)) if len(own) <= 24 else None
        sections.append(
            shown or f"Per-block terms: {', '.join(own.name.unique())}. The JSON and the report have their values."
        )
    sections.append(fit_test_words(result))
    sections += [
        textwrap.fill(f"Warning: {warning}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for warning in result.warnings
    ]
    return Text("".join(c if c.isprintable() or c == "\n" else "?" for c in "\n\n".join(sections)))


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))])
        for row in rows
    )
