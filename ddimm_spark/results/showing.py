"""Handing a run's tables to the plots and the report. Imported only when needed, as matplotlib is slow to load."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ddimm_spark.curves.fitted import Axis, FittedCurves, Mix
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.results import describing, histories, tables
from ddimm_spark.results.estimates import Estimates, level_of, picture_of, with_df
from ddimm_spark.results.legends import RATIOS_OF_LINKS, ratio_of
from ddimm_spark.results.margins import stored
from ddimm_spark.runs.run import Run
from ddimm_spark.views import curve_plots, estimate_plots, plots, report
from ddimm_spark.views.figures import short
from ddimm_spark.views.summary import Coefficients, Rows
from ddimm_spark.weights.findings import BALANCED

_MOST_PANELS, _MOST_LISTED_PARAMETERS = 12, 6
_POINTS_ON_A_CURVE = 400


def _place(name: str, names: list[str]) -> int:
    check_known([name], names, "There is no coefficient {name}.")
    return names.index(name)


def curves(
    fitted: FittedCurves, mixes: Sequence[Mix], level: float, exponentiate: bool, smooth: bool, ax: Any = None
) -> Figure:
    """Draw some mixes of curves, or with none the first few curves."""
    ticks = fitted.axis.to_draw(_POINTS_ON_A_CURVE)
    run = fitted.run
    panels = []
    for mix in mixes or fitted.each[:_MOST_PANELS]:
        is_level = any(weight for name, weight in zip(fitted.names, mix.weights, strict=True) if name == "Intercept")
        table = fitted.at(mix, ticks, level, exponentiate)
        panels.append(curve_plots.Panel(table, _scale_words(run, is_level, exponentiate), has_null=not is_level))
    return curve_plots.curves(panels, _time_axis(run), level, exponentiate, smooth, ax)


def mean_curves(run: Run, tables: Sequence[pd.DataFrame], level: float, ax: Any = None) -> Figure:
    outcome = run.plan.encoding.outcome.name
    family = run.options.model.outcome_family().name
    what = "mean" if run.options.model.name == "gee" else "fitted"
    if family in ("binomial", "ordinal"):
        what = "risk of" if family == "binomial" else "probability of"
    return curve_plots.means(tables, f"{what} {run.labels.get(outcome, outcome)}", _time_axis(run), level, ax)


def _scale_words(run: Run, is_level: bool, exponentiated: bool) -> str:
    """Give an axis the words for a level of the linear predictor, or for an effect on it."""
    family = run.options.model.outcome_family()
    link = family.link.name
    outcome = run.plan.encoding.outcome.name
    if link not in RATIOS_OF_LINKS:
        words = outcome if link == "identity" else f"{link} of {outcome}"
        words = words if is_level else f"difference in {words}"
        return f"exp({words})" if exponentiated else words
    words = RATIOS_OF_LINKS[link][0] if is_level else str(ratio_of(family)).lower()
    return f"{'' if exponentiated else 'log '}{words} of {outcome}"


def _time_axis(run: Run) -> curve_plots.TimeAxis:
    axis = Axis(run)
    plan, clock = axis.curves, axis.clock
    unit = "time of day" if clock.as_clock else ""
    if clock.dated:
        shown = plan.date_format(clock)
        unit = "time of day" if shown.startswith("%H") else "date and time" if "%H" in shown else "date"
    unit += f", {clock.zone}" if clock.zone else ""
    return curve_plots.TimeAxis(
        name=f"{short(clock.name)} ({unit})" if unit and unit != clock.name else short(clock.name),
        kind="date" if clock.dated else "clock" if clock.as_clock else "level" if clock.levels else "number",
        show=partial(plan.show, clock=clock),
    )


def margins(run: Run, given: Sequence[Estimates] = (), levels: Any = None, ax: Any = None) -> Figure:
    if not (estimates := given or stored(run, of_means=False)):
        raise InputError("This fit has no stored margins. Fit it with --margins, or pass the result of margins().")
    return estimate_plots.figure([picture_of(one, None, levels, None, exponentiate=False) for one in estimates], ax)


def balance(run: Run, ax: Any = None) -> Figure:
    if (table := histories.balance(run)).empty:
        raise InputError("--propensity has no term to balance. Name the confounders, as in 'drug ~ age + sex'.")
    arms = [str(arm["level"]) for arm in run.findings[histories.WEIGHTS]["arms"]]
    return estimate_plots.balance(table, BALANCED, arms, ax)


def forest(run: Run, names: Sequence[str] | None, ax: Any = None) -> Figure:
    rows = tables.block_estimates(run).table()
    average = tables.other_average(run)
    if not (shared := list(tables.estimates(run).params.index)):
        raise InputError("This fit has no coefficient to plot.")
    by_block = {
        name: rows.iloc[_place(name, shared) :: len(shared)].set_axis(run.plan.block_labels)
        for name in names or shared[:_MOST_PANELS]
    }
    return plots.forest(
        by_block,
        combined=tables.estimates(run).table(),
        rule=run.combination.rule.name,
        average=None if average is None else average.params,
        level=run.options.level,
        scale=_scale_words(run, is_level=False, exponentiated=False),
        own_axes=ax,
    )


def block_correlation(run: Run, name: str | None, ax: Any = None) -> Figure:
    tables.check_comparable(run)
    shared = run.plan.parameters.names
    of_it = slice(_place(name or shared[0], shared), None, len(shared))
    variance = tables.moment_covariance(run).to_numpy()[of_it, of_it]
    return plots.block_correlation(variance, run.plan.block_labels, name or shared[0], ax)


def cell_params(run: Run, ax: Any = None) -> Figure:
    table = tables.cell_params(run).dropna(subset="estimate")
    if table.empty:
        raise InputError("This model's cells have no parameters of their own to plot.")
    return plots.cell_params(table, run.plan.block_labels, ax)


def residuals(run: Run, summaries: Mapping[str, pd.DataFrame], ax: Any = None) -> Figure:
    has_blocks = len(run.plan.blocks) > 1
    summaries = {kind: table for kind, table in summaries.items() if len(table) and (kind != "block" or has_blocks)}
    if (clock := run.plan.clock) is None:
        return plots.residuals(summaries, time="", step="", dated=False, own_axes=ax)
    if "lag" in summaries and clock.has_no_unit:
        gap = clock.rounded(summaries["lag"].lag[summaries["lag"].pairs.idxmax()])
        summaries["lag"] = summaries["lag"].assign(lag=summaries["lag"].lag / gap)
        return plots.residuals(summaries, time=clock.name, step=clock.lag_words(gap), dated=clock.dated, own_axes=ax)
    return plots.residuals(summaries, time=clock.name, step=clock.step_words, dated=clock.dated, own_axes=ax)


def figure_or_reason(draw: Callable[[], Figure]) -> Figure | str:
    try:
        return draw()
    except InputError as error:
        return str(error)


def page(run: Run, term_tests: pd.DataFrame, residual_plot: Figure | str | None) -> str:
    """The report. A plot that cannot be drawn gives way to the reason."""
    own = tables.cell_params(run).dropna(subset="estimate").drop_duplicates(["block", "name", "estimate"])
    if not run.shows_cells and not run.combined_from:
        own = own.drop_duplicates("name")
    is_drawn = len(run.plan.blocks) > 1 or (run.shows_cells and len(own) > _MOST_LISTED_PARAMETERS)
    pictures: dict[str, Any] = {"cell_params": figure_or_reason(partial(cell_params, run))} if is_drawn else {}
    if run.plan.curves is not None:
        pictures["curves"] = curves(FittedCurves.of(run), [], run.options.level, exponentiate=False, smooth=False)
    if run.margins:
        pictures["margins"] = margins(run)
    if means := stored(run, of_means=True):
        pictures["means"] = margins(run, means)
    if run.options.propensity:
        pictures["balance"] = figure_or_reason(partial(balance, run))
    if run.plan.compares_blocks and len(run.plan.blocks) > 1:
        pictures["forest"] = figure_or_reason(partial(forest, run, None))
        pictures["correlation"] = figure_or_reason(partial(block_correlation, run, None))
    if residual_plot is not None:
        pictures["residuals"] = residual_plot
    return report.page(
        report.Report(
            overview=describing.overview(run),
            ratio=ratio_of(run.options.model.outcome_family()),
            ratios=describing.coefficients(run, level=None, exponentiate=True),
            n_observations=run.n_observations,
            n_subjects=run.combination.n_subjects,
            disagree=run.rejected,
            term_tests=term_tests,
            linearity_tests=tables.estimates(run).linearity_tests(),
            weight_models={part: _rows(histories.weight_model(run, part)) for part in ("propensity", "dropout")},
            balance=histories.balance(run) if run.options.propensity else None,
            heterogeneity=tables.heterogeneity(run) if run.plan.compares_blocks and run.shows_cells else None,
            pictures=pictures,
            own_parameters=None if is_drawn else own,
            of_population=describing.of_population(run),
            more_coefficients=len(run.plan.parameters.listed) > _MOST_PANELS,
            command=run.command,
            leads_with_effects=bool(run.options.spells and any(one.question.levels for one in run.margins.values())),
        )
    )


def _rows(estimates: Estimates | None) -> Rows | None:
    if estimates is None:
        return None
    return Coefficients(with_df(estimates), None, level_of(estimates), exponentiated=False).rows()
