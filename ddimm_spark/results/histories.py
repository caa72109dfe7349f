"""What a run says of its estimated weights and its follow-up: in the summary, as tables, and to its margins."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.expression import expression
from ddimm_spark.margins.averages import Averager
from ddimm_spark.margins.question import Question, levels_in_formula
from ddimm_spark.options.histories import ESTIMANDS
from ddimm_spark.responses.frame import Frame
from ddimm_spark.results import legends
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.runs.run import Run
from ddimm_spark.stages.combine import Fit
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.survival import follow_up, risks
from ddimm_spark.survival.model import Survival
from ddimm_spark.views.numbers import count
from ddimm_spark.weights import findings as of_weights
from ddimm_spark.weights.treatment import treatment_in

WEIGHTS, FOLLOW_UP = "estimated_weights", "follow_up"  # among a run's findings, and in its JSON


def findings(done: Fit) -> dict[str, Any]:
    """Make the passes that these capabilities ask for once the estimate is known."""
    options = done.job.options
    described = {WEIGHTS: of_weights.findings(done)} if options.estimates_weights else {}
    return described | ({FOLLOW_UP: follow_up.findings(done)} if options.spells else {})


def doubts(described: dict[str, Any], done: Fit) -> list[str]:
    warnings = list(of_weights.doubts(described[WEIGHTS], done.dropped)) if WEIGHTS in described else []
    return [*warnings, *(follow_up.doubts(described[FOLLOW_UP]) if FOLLOW_UP in described else ())]


def of_several(runs: list[Run]) -> dict[str, Any]:
    """Give the findings of runs that are combined."""
    if runs[0].options.estimates_weights:
        raise InputError(
            "Runs with --propensity or --dropout cannot be combined, since each has weights from its own subjects "
            "alone. Fit all the data together."
        )
    if runs[0].options.spells is None:
        return {}
    return {FOLLOW_UP: follow_up.of_several([run.findings[FOLLOW_UP] for run in runs])}


# Margins


def completed(run: Run, question: Question) -> Question:
    """Complete a question: a treatment has two levels though it is a number, and after Surv there are times."""
    if run.options.propensity and not question.levels and question.variable not in question.at:
        factor, _ = treatment_in(run.plan.encoding)
        if expression(factor.code).is_variable and factor.variables == [question.variable]:
            question = question.with_levels([arm["level"] for arm in run.findings[WEIGHTS]["arms"]])
    if isinstance(model := run.options.model, Survival):
        if question.variable == run.options.time and question.levels == levels_in_formula(run.plan, question.variable):
            question = replace(question, levels=None)  # those are the intervals' starts, and no times of a risk
        return risks.completed(question, model.intervals(run.plan), run.findings[FOLLOW_UP])
    return question


def averager(run: Run) -> Callable[[MeanModel, Question, Frame], Averager]:
    if isinstance(model := run.options.model, Survival):
        return partial(risks.RiskAverager.of_risks, model.intervals(run.plan), run.findings[FOLLOW_UP])
    return Averager.of


# Tables


def weight_model(run: Run, part: str) -> Estimates | None:
    """Give the coefficients of "propensity" or "dropout", which are log odds of being treated or of staying."""
    if part not in run.plan.encoding.designs or not run.options.estimates_weights:
        return None
    design = run.plan.encoding.designs[part]
    inference = run.combination.estimate.part(run.plan.parameters.places_of(part))
    return Estimates(design.names, inference, run.options.level, legends.of_weight_model(run, design))


def balance(run: Run) -> pd.DataFrame:
    if not run.options.propensity:
        raise InputError("This fit has no weights for a treatment. Give --propensity, as 'drug ~ age + sex'.")
    rows = run.findings[WEIGHTS]["balance"]
    return pd.DataFrame(rows, columns=["name", "unweighted", "weighted"]).set_index("name").astype(float)


# The summary


def facts(run: Run) -> Iterator[tuple[str, str]]:
    if followed := run.findings.get(FOLLOW_UP):
        unit = f" {followed['unit']}s" if followed["unit"] else ""
        time = f"a person-time of {_rounded(followed['person_time'])}{unit}"
        yield (
            "Follow-up",
            f"{count(followed['events'], 'event')} in {time}, cut into intervals of {followed['interval']:g}",
        )
    if not (weights := run.findings.get(WEIGHTS)):
        return
    options = run.options
    if arms := weights["arms"]:
        untreated, treated = arms
        name = treatment_in(run.plan.encoding)[0].variables[0]
        yield "Propensity", f"{options.propensity}; the weights stand for {ESTIMANDS[options.estimand]}"
        for title, arm in (("Treated", treated), ("Untreated", untreated)):
            chances = f"propensity {arm['min_propensity']:.2g} to {arm['max_propensity']:.2g}"
            effective = f"effective sample size {arm['effective_sample_size']:,.0f}"
            yield title, f"{count(arm['n'], 'subject')} with {name} = {arm['level']}; {chances}; {effective}"
        if weights["balance"]:
            before, after = balance(run).abs().max()
            yield "Balance", f"the largest standardised difference is {before:.2f} unweighted and {after:.2f} weighted"
    if options.dropout:
        yield "Dropout", f"{options.dropout}; {count(weights['n_dropped_out'], 'subject')} dropped out"
    capped = f"; {weights['n_capped']:,} held at {options.max_weight:g}" if options.max_weight else ""
    yield (
        "Weights",
        f"{weights['min']:.3g} to {weights['max']:.3g}, mean {weights['mean']:.3g}; effective sample size "
        f"{weights['effective_sample_size']:,.0f} of {weights['n']:,} {weights['of']}{capped}",
    )


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
