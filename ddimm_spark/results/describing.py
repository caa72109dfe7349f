"""A run in words and as JSON."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.curves.fitted import FittedCurves
from ddimm_spark.declare import options_of
from ddimm_spark.equations.kernel.loading import NUMPY
from ddimm_spark.errors import listing
from ddimm_spark.results import curves, histories, margins, tables
from ddimm_spark.results.estimates import records, with_df
from ddimm_spark.runs.plain import plain
from ddimm_spark.runs.run import REJECTS_BELOW, Run
from ddimm_spark.views.numbers import count
from ddimm_spark.views.summary import Coefficients, CurveFindings, FitTest, Overview

_WITHOUT_THE_KERNEL = (
    "NumPy, which gives the same answer more slowly. For the compiled one, install ddimm-spark again with a C compiler "
    "at hand, on a machine like those that run the tasks."
)
_JSON_FORMAT = 1  # it only gains keys

_DESIGN_WORDS = {
    "sampling_weights": "weights {sampling_weights}",
    "strata": "{n_strata:,} strata of {strata}",
    "psu": "{n_psus:,} PSUs",
    "fpc": "finite populations from {fpc}",
    "lonely_psu": "lonely PSUs by {lonely_psu}",
    "n_replicates": "{n_replicates:,} replicates, scale {replicate_scale:g}",
    "df": "{df:,} degrees of freedom",
}

Fact = tuple[str, str]


def overview(run: Run, level: float | None = None, exponentiate: bool = False) -> Overview:
    return Overview(
        formula=run.options.formula,
        facts=[*_model(run), *_data(run), *histories.facts(run), *_cells(run), *_details(run)],
        coefficients=coefficients(run, level, exponentiate),
        curves=_curve_findings(run, level or run.options.level, exponentiate),
        further=list(_further_tables(run, level)),
        per_block=tables.per_block(run, level).assign(df=tables.per_block_df(run).ravel()),
        level=level or run.options.level,
        fit_test=_fit_test(run),
        compares_blocks=run.plan.compares_blocks and run.shows_cells,
        proportional_odds=_proportional_odds(run),
        warnings=run.warnings,
    )


def coefficients(run: Run, level: float | None, exponentiate: bool) -> Coefficients:
    """Give the table of coefficients. Where the fit test rejects, the average stands beside the estimate."""
    average = tables.other_average(run) if run.rejected else None
    return Coefficients(
        table=with_df(tables.estimates(run), level, exponentiate),
        average=None if average is None else average.table(level, exponentiate),
        level=level or run.options.level,
        exponentiated=exponentiate,
    )


def _further_tables(run: Run, level: float | None) -> Iterator[Coefficients]:
    """Give the tables of thresholds, means and effects, which are never exponentiated."""
    parts = {
        "Thresholds": list(filter(None, [tables.thresholds(run)])),
        "Risks" if run.options.spells else "Adjusted means": margins.stored(run, of_means=True),
        "Average effects": margins.stored(run, of_means=False),
    }
    whose = " in the population" if of_population(run) else ""
    for title, estimates in parts.items():
        if estimates and len(table := pd.concat([with_df(one, level) for one in estimates])):
            with_tests = title == "Average effects"
            heading = title if title == "Thresholds" else title + whose
            yield Coefficients(table, None, level or run.options.level, False, heading, with_tests)


def of_population(run: Run) -> bool:
    """Whether the stored margins have a population's errors."""
    return any(answer.question.population for answer in run.margins.values())


def _proportional_odds(run: Run) -> FitTest | None:
    if (test := run.proportional_odds) is None:
        return None
    rejected = test.p_value < REJECTS_BELOW
    verdict = (
        "some effect differs between the thresholds" if rejected else "no sign that effects differ between thresholds"
    )
    return FitTest("Proportional odds", test.statistic, test.df, test.p_value, verdict, advice="")


def _curve_findings(run: Run, level: float, exponentiate: bool) -> CurveFindings | None:
    if run.plan.curves is None:
        return None
    fitted = FittedCurves.of(run)
    return CurveFindings(
        fitted.tests(fitted.each), list(fitted.spans(level)), fitted.axis.clock.name, level, exponentiate
    )


def _curves_to_try(run: Run) -> str:
    """Suggest curves where blocks of time disagree, and otherwise give no words."""
    plan = run.plan
    if plan.clock is None or not (plan.blocks.ranges or plan.blocks.column == plan.clock.variable):
        return ""
    terms = dict.fromkeys("1" if term == "Intercept" else term for term in plan.encoding.mean.terms)
    if not run.options.model.needs().curves or plan.clock.variable in plan.encoding.mean.variables:
        return f"To see how effects change with {plan.clock.name}, fit them as --curves."
    return f"To see how effects change with {plan.clock.name}, add --curves {shlex.quote(' + '.join(list(terms)[:3]))}."


def _fit_test(run: Run) -> FitTest | None:
    if (test := run.combination.fit_test) is None:
        return None
    verdict = "no sign that the cells disagree"
    if run.rejected:
        averaged = run.combination.rule.adds_blocks
        verdict = "the blocks differ, and this is their average" if averaged else "the cells disagree"
    return FitTest(
        "Fit test", test.statistic, test.df, test.p_value, verdict, _curves_to_try(run) if run.rejected else ""
    )


def _model(run: Run) -> Iterator[Fact]:
    model, encoding = run.options.model, run.plan.encoding
    yield "Formula", run.options.formula
    if model.name:
        chosen = {name.replace("_", " "): getattr(model, name) for name in options_of(model)}
        yield "Model", f"{model.name}: " + ", ".join(f"{k} {value}" for k, value in chosen.items() if value is not None)
    else:
        yield "Model", f"your function {model.settings()['function']}"
    if run.fixed_effects:
        yield "Absorbed", f"fixed effects of {', '.join(run.fixed_effects)}"
    for name in ("offset", "weights"):
        if column := getattr(run.options, name):
            yield name.capitalize(), column
    if (of_curves := run.plan.curves) and (clock := run.plan.clock):
        cycle = f"with a period of {run.options.period}"
        span = f"from {of_curves.show(of_curves.start, clock)} to {of_curves.show(of_curves.end, clock)}"
        zone = f", in the local time of {clock.zone}" if clock.zone else ""
        yield (
            "Curves",
            f"{of_curves.splines.count} splines each, over {clock.name} {cycle if of_curves.period else span}{zone}",
        )
    if encoding.outcome.levels:
        yield "Outcome", listing(encoding.outcome.levels, 20, between=" < ")
    if encoding.modelled_level:
        yield "Outcome", f"1 where {encoding.outcome.name} is {encoding.modelled_level}"


def _data(run: Run) -> Iterator[Fact]:
    used = f"{count(run.n_observations, 'response')} from {count(run.combination.n_subjects, 'subject')}"
    survey, cluster = run.plan.survey, run.plan.cluster
    used += f" in {count(run.combination.n_clusters, 'cluster')}" if cluster else ""
    unit = cluster or (survey and survey.psu_column) or run.options.subject
    yield "Data", used if run.plan.encoding.replicates else f"{used}; each {unit} is treated as independent"
    if run.options.subset:
        yield "Subset", run.options.subset
    if design := _design(run):
        yield "Design", "; ".join(words.format_map(design) for key, words in _DESIGN_WORDS.items() if design[key])
    elif run.options.sampling_weights:
        yield "Design", f"weights {run.options.sampling_weights}"
    if read := [_files_read(table) for table in run.inputs if table and "files" in table]:
        yield "Files", "; ".join(read)
    lines = [
        f"{count(d['responses'], 'response')}, {count(d['subjects'], 'subject')}: {d['reason']}" for d in run.dropped
    ]
    for at, line in enumerate(lines or ["none"]):
        yield "" if at else "Dropped", line


def _design(run: Run) -> dict[str, Any] | None:
    if (survey := run.plan.survey) is None:
        return None
    return {
        "sampling_weights": run.options.sampling_weights,
        "strata": survey.stratum_column,
        "psu": survey.psu_column,
        "n_strata": len(survey.sizes),
        "n_psus": sum(survey.sizes.values()),
        "df": int(np.nan_to_num(run.combination.estimate.df).max()),
        "fpc": run.options.fpc,
        "lonely_psu": survey.lonely_psu,
        "n_replicates": survey.n_replicates or None,
        "replicate_scale": survey.replicate_scale,
    }


def _files_read(identity: dict[str, Any]) -> str:
    words = f"{identity['files']:,} read"
    name = PurePosixPath(identity["path"].partition("?")[0] if "://" in identity["path"] else identity["path"]).name
    return f"{words} from {name}" + (f" ({identity['snapshot']})" if "snapshot" in identity else "")


def _cells(run: Run) -> Iterator[Fact]:
    plan, combination = run.plan, run.combination
    blocks = f"J = {count(len(plan.blocks), 'block')}"
    if by := plan.blocks.column or (plan.clock.name if plan.clock and len(plan.blocks) > 1 else None):
        blocks += f" of {by}"
    how = f"{combination.rule}, small-sample correction" if combination.small_sample else combination.rule.name
    if run.shows_cells:
        yield "Cells", f"{blocks}, K = {count(len(combination.group_sizes), 'group')}; {how}"
    elif plan.survey is None:
        yield (
            "Errors",
            "robust, " + ("with" if combination.small_sample else "without") + " the small-sample correction",
        )
    if run.refinements:
        yield "Passes", f"{run.refinements:,} after the first: {run.refined_because}"
    if combination.kernel == NUMPY:
        yield "Kernel", _WITHOUT_THE_KERNEL
    if combination.added_up:
        yield (
            "Added up",
            f"{plan.parameters.words(combination.added_up)}: too few subjects or events to weight each block",
        )


def _details(run: Run) -> Iterator[Fact]:
    plan = run.plan
    cells = run.combination.cells
    correlation = getattr(run.options.model, "correlation", "")
    rho, alpha = _of_method(run, "rho"), _of_method(run, "alpha")
    if plan.clock is not None and correlation == "ar1":
        gap = tables.typical_gap(run)
        typical = f"; {'median ' if _differ(run, rho) else ''}rho {np.median(rho) ** (gap or 1):.3g}" if rho else ""
        typical += f" at the typical gap of {plan.clock.lag_words(gap)}" if gap and typical else ""
        yield "Time", f"one step is {plan.clock.step_words}{typical}"
    if rho and correlation == "exchangeable":
        yield "Rho", f"{np.median(rho):.3g}{_of_median(run, rho)}: the exchangeable correlation"
    if alpha:
        variance = "the variance is proportional to mean + alpha * mean^2"
        yield "Alpha", f"{np.median(alpha):.3g}{_of_median(run, alpha)}: {variance}"
    if references := run.reference_levels:
        yield "Reference", "; ".join(f"{name} = {level}" for name, level in references.items())
    if (bandwidth := _median(run, "bandwidth")) is not None:
        density = _median(run, "density_bandwidth")
        whose = _of_median(run, _facts(run, "bandwidth"))
        yield "Bandwidth", f"{bandwidth:.3g} in the equation, {density:.3g} for the density{whose}"
    if run.log_likelihood is not None:
        yield (
            "Log-lik.",
            f"{run.log_likelihood:.3f}" + (" (summed over cells)" if run.shows_cells and len(cells) > 1 else ""),
        )


def _of_method(run: Run, name: str) -> list[float]:
    """A parameter such as rho, in the cells that have a value for it."""
    values = (cell.of_method(name, run.plan.parameters) for cell in run.combination.cells)
    return [value for value in values if value is not None and np.isfinite(value)]


def _differ(run: Run, values: Sequence[float]) -> bool:
    """Whether the cells have values of their own. Those of an ordinary fit do only if it joins several runs."""
    return (run.shows_cells or bool(run.combined_from)) and bool(np.ptp(values))


def _of_median(run: Run, values: Sequence[float]) -> str:
    if not _differ(run, values):
        return ""
    return " (median cell)" if run.shows_cells else " (median run)"


def _facts(run: Run, name: str) -> list[float]:
    return [cell.facts[name] for cell in run.combination.cells if name in cell.facts]


def _median(run: Run, fact: str) -> float | None:
    values = _facts(run, fact)
    return float(np.median(values)) if values else None


def as_json(run: Run) -> dict[str, Any]:
    """Give the run as JSON, with the keys that the reference lists."""
    combination = run.combination
    plan = run.plan
    average = tables.average(run)
    return plain(
        {
            "format": _JSON_FORMAT,
            "formula": run.options.formula,
            "model": run.options.model.settings(),
            "coefficients": records(tables.estimates(run)),
            "covariance": tables.estimates(run).cov_params().to_numpy(),
            "level": run.options.level,
            "fit_test": combination.fit_test and asdict(combination.fit_test),
            "average": average and records(average),
            "per_block": tables.per_block(run).to_dict("records"),
            **_curves_json(run),
            **_effects_json(run),
            "design": _design(run),
            **_histories_json(run),
            "combine": str(combination.rule),
            "small_sample": combination.small_sample,
            "refinements": run.refinements,
            "refined_because": run.refined_because,
            "kernel": combination.kernel or NUMPY,
            "added_up": combination.added_up,
            "n_subjects": combination.n_subjects,
            "n_clusters": combination.n_clusters if plan.cluster else None,
            "subset": run.options.subset,
            "n_observations": run.n_observations,
            "n_blocks": len(plan.blocks),
            "n_groups": len(combination.group_sizes),
            "blocks": plan.block_labels,
            "reference_levels": run.reference_levels,
            "fixed_effects": run.fixed_effects,
            "modelled_level": plan.encoding.modelled_level,
            "log_likelihood": run.log_likelihood,
            "bandwidth": _median(run, "bandwidth"),
            "dropped": run.dropped,
            "warnings": run.warnings,
        }
    )


def _curves_json(run: Run) -> dict[str, Any]:
    if run.plan.curves is None:
        return {"curves": [], "curve_tests": []}
    fitted = FittedCurves.of(run)
    table = fitted.table(fitted.each, None, run.options.level, exponentiate=False)
    if fitted.axis.clock.dated:
        table["time"] = [moment.isoformat() for moment in table.time]
    elif fitted.axis.clock.as_clock:
        table = table.assign(time=np.tile(run.plan.curves.times, len(fitted.each)), time_of_day=table.time)
    tests = curves.tests(fitted, None).reset_index()
    return {"curves": table.to_dict("records"), "curve_tests": tests.to_dict("records")}


def _histories_json(run: Run) -> dict[str, Any]:
    models = {part: histories.weight_model(run, part) for part in ("propensity", "dropout")}
    findings = {key: run.findings.get(key) for key in (histories.WEIGHTS, histories.FOLLOW_UP)}
    return findings | {f"{part}_model": model and records(model) for part, model in models.items()}


def _effects_json(run: Run) -> dict[str, Any]:
    thresholds = tables.thresholds(run)
    test = run.proportional_odds
    return {
        "margins": [row for one in margins.stored(run, of_means=False) for row in records(one)],
        "means": [row for one in margins.stored(run, of_means=True) for row in records(one)],
        "population": of_population(run),
        "thresholds": thresholds and records(thresholds),
        "proportional_odds": test and asdict(test),
    }
