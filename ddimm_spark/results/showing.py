"""Handing a run's tables to the plots and the report. Imported only when needed, as matplotlib is slow to load."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ddimm_spark.errors import InputError, check_known, suggestion
from ddimm_spark.inference.partitions import stacked_of
from ddimm_spark.results import describing, tables
from ddimm_spark.results.curves import FittedCurves
from ddimm_spark.results.estimates import Estimates, are_ratios
from ddimm_spark.results.margins import stored
from ddimm_spark.results.terms import term_tests
from ddimm_spark.runs.run import Run
from ddimm_spark.views import curve_plots, plots, report

_MOST_PANELS = 12
_POINTS_ON_A_CURVE = 400


def _place(name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError(f"There is no coefficient {name!r}. {suggestion(name, names)}")
    return names.index(name)


def curves(run: Run, names: Sequence[str] | None, level: float, exponentiate: bool) -> Figure:
    fitted = FittedCurves(run)
    check_known(names or (), fitted.places, "There is no curve {name}.")
    plan, clock = fitted.curves, fitted.clock
    table = fitted.at(np.linspace(plan.start, plan.end, _POINTS_ON_A_CURVE), level, exponentiate)
    axis = curve_plots.TimeAxis(
        name=clock.name,
        kind="date" if clock.dated else "clock" if plan.as_clock else "level" if clock.levels else "number",
        show=partial(plan.show, clock=clock),
    )
    chosen = {name: table[table.name == name] for name in names or list(fitted.places)[:_MOST_PANELS]}
    return curve_plots.curves(chosen, axis, level, exponentiate)


def margins(run: Run, found: Sequence[Estimates] | None = None) -> Figure:
    if not (found := found or stored(run, of_means=False)):
        raise InputError("This fit has no stored margins. Fit it with --margins, or pass the result of margins().")
    of_ratios = list(map(are_ratios, found))
    return plots.effects(
        [one.table() for one in found], of_ratios, run.plan.encoding.outcome.variables[0], run.options.level
    )


def forest(run: Run, names: Sequence[str] | None) -> Figure:
    rows, average = tables.block_estimates(run).table(), tables.other_average(run)
    if not (shared := list(tables.estimates(run).params.index)):
        raise InputError("This fit has no coefficient to plot.")
    by_block = {
        name: rows.iloc[_place(name, shared) :: len(shared)].set_axis(run.plan.block_labels)
        for name in names or shared[:_MOST_PANELS]
    }
    return plots.forest(
        by_block,
        combined=tables.estimates(run).table(),
        rule=run.combination.rule,
        average=None if average is None else average.params,
        level=run.options.level,
    )


def block_correlation(run: Run, name: str | None) -> Figure:
    tables.check_comparable(run)
    shared = run.plan.parameters.names
    of_it = slice(_place(name or shared[0], shared), None, len(shared))
    variance = stacked_of(run.combination).moments.V[of_it, of_it]
    return plots.block_correlation(variance, run.plan.block_labels, name or shared[0])


def cell_params(run: Run) -> Figure:
    table = tables.cell_params(run).dropna(subset="estimate")
    if table.empty:
        raise InputError("This model's cells have no parameters of their own to plot.")
    return plots.cell_params(table, run.plan.block_labels)


def residuals(run: Run, summaries: Mapping[str, pd.DataFrame]) -> Figure:
    if (clock := run.plan.clock) is None:
        return plots.residuals(summaries, time="", step="", dated=False)
    return plots.residuals(summaries, time=clock.name, step=clock.step_words, dated=clock.dated)


def figure_or_reason(draw: Callable[[], Figure]) -> Figure | str:
    try:
        return draw()
    except InputError as error:
        return str(error)


def page(run: Run, residual_plot: Figure | str | None) -> str:
    """The report. A plot that cannot be drawn gives way to the reason."""
    pictures: dict[str, Any] = {"cell_params": figure_or_reason(partial(cell_params, run))}
    if run.plan.curves is not None:
        pictures["curves"] = curves(run, None, run.options.level, exponentiate=False)
    if run.margins:
        pictures["margins"] = margins(run)
    if run.plan.compares_blocks and len(run.plan.blocks) > 1:
        pictures["forest"] = figure_or_reason(partial(forest, run, None))
        pictures["correlation"] = figure_or_reason(partial(block_correlation, run, None))
    if residual_plot is not None:
        pictures["residuals"] = residual_plot
    return report.page(
        report.Report(
            overview=describing.overview(run),
            link=run.options.model.outcome_family().link.name,
            ratios=describing.coefficients(run, level=None, exponentiate=True),
            n_observations=run.n_observations,
            n_subjects=run.combination.n_subjects,
            disagree=run.rejected,
            term_tests=term_tests(run),
            heterogeneity=tables.heterogeneity(run) if run.plan.compares_blocks else None,
            pictures=pictures,
            of_population=describing.of_population(run),
            more_coefficients=len(run.plan.parameters.listed) > _MOST_PANELS,
            command=run.command,
        )
    )
