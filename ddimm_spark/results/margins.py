"""Adjusted means and average effects as named estimates, each on the scale that suits its interval."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.expression import expression
from ddimm_spark.inference import scales
from ddimm_spark.inference.scales import RATIOS
from ddimm_spark.margins.answer import Answer
from ddimm_spark.margins.question import levels_in_formula
from ddimm_spark.responses.frame import label
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.results.legends import OF_GEOMETRIC_MEANS, Across, Caption, Legend, facts_of, model_of
from ddimm_spark.runs.run import Run

_MEASURES = {
    "mean": ("Adjusted mean", "Adjusted mean of", "Geometric mean"),
    "slope": ("Average slope", "Average slope of", None),
    "difference": ("Difference", "Difference in", OF_GEOMETRIC_MEANS),
    "ratio": ("Ratio", "", None),
}
_OF_RISKS = ("binomial", "ordinal")
_FEWEST_FOR_A_RIBBON = 5
_OTHER_COLUMNS = ("name", "estimate", "std_error", "ci_low", "ci_high", "p_value", "df")
_LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}  # what makes each a natural one


def means(run: Run, answer: Answer) -> Estimates:
    question = answer.question
    inference = answer.inference(run.plan, run.combination)
    names, legend = _described(run, answer, question.levels or [], "mean")
    scale = scales.of_means(run.options.model.outcome_family().name, inference.theta)
    return Estimates(names, inference, run.options.level, replace(legend, with_tests=False), scale)


def effects(run: Run, answer: Answer, scale: str) -> Estimates:
    """Give the effect of each level against the reference, or the slope."""
    question = answer.question
    inference = answer.inference(run.plan, run.combination)
    level = run.options.level
    if question.levels is None:
        names, legend = _described(run, answer, [None], "slope")
        return Estimates(names, inference, level, legend)
    (reference, *others), n_categories = question.levels, answer.averages.values.shape[-1]
    against_first = np.kron(np.column_stack([-np.ones(len(others)), np.eye(len(others))]), np.eye(n_categories))
    differences = np.kron(np.eye(len(inference.theta) // against_first.shape[1]), against_first)
    names, legend = _described(run, answer, others, scale, reference)
    if scale != "ratio":
        return Estimates(names, inference.contrast(differences), level, legend)
    if (to_natural := _logarithm_of_outcome(run)) is not None:  # the ratio of geometric means
        return Estimates(names, inference.contrast(to_natural * differences), level, legend, RATIOS)
    if (inference.theta <= 0).any():
        raise InputError(f"Some mean for {question.variable} is not above zero, so it has no ratio. Use differences.")
    logs = inference.function(np.log(inference.theta), np.diag(1 / np.nan_to_num(inference.theta, nan=1)))
    return Estimates(names, logs.contrast(differences), level, legend, RATIOS)


def _logarithm_of_outcome(run: Run) -> float | None:
    """Give the factor that makes the outcome's logarithm a natural one, or None where it has none.

    A ratio of mean logarithms would change with the outcome's unit.
    """
    outcome = run.plan.encoding.outcome
    parsed = expression(outcome.code)
    if (
        outcome.levels is not None
        or run.options.model.outcome_family().name == "binomial"
        or not parsed.calls(*_LOGARITHMS)
    ):
        return None
    if parsed.outermost not in _LOGARITHMS:
        raise InputError(
            f"A ratio of means of {outcome.name} would change with its unit. Use differences, or fit log(...)."
        )
    return _LOGARITHMS[parsed.outermost]


def _described(
    run: Run, answer: Answer, levels: list[Any], kind: str, reference: Any = None
) -> tuple[list[str], Legend]:
    """The names and the legend of an estimate for each level; for a slope, of the one level None."""
    outcome, question, variable = run.plan.encoding.outcome, answer.question, answer.question.variable
    categories = [{outcome.variables[0]: level} for level in outcome.levels or ()] or [{}]
    against = "" if reference is None else f" {'/' if kind == 'ratio' else '-'} {reference}"
    names, captions, columns = [], [], []
    for labels, setting, level, category in product(answer.averages.labels, question.settings, levels, categories):
        given = category | setting, dict(zip(question.by, labels, strict=True))
        where = [(name, label(value)) for values in given for name, value in values.items()]
        words = tuple((name, str(value)) for name, value in where)
        names.append(question.named(variable if level is None else f"{variable}: {level}{against}", *given))
        if reference is not None and level == levels[0]:
            captions.append(Caption(None, (variable,), ((variable, str(reference)),), words))
        captions.append(Caption(names[-1], (variable,), () if level is None else ((variable, str(level)),), words))
        columns.append(_further_columns(variable, level, reference, where))
    return names, Legend(
        captions,
        *_measures(run, kind),
        labels=run.labels,
        facts=facts_of(run),
        columns=columns,
        model=model_of(run.options),
        of_risks=kind != "ratio" and run.options.model.outcome_family().name in _OF_RISKS,
        axis=_axis(run, kind, variable),
        across=_across(run, answer, columns),
    )


def _axis(run: Run, kind: str, variable: str) -> str:
    """Give the words for such estimates in a plot."""
    outcome = run.plan.encoding.outcome
    family = run.options.model.outcome_family().name
    name = run.labels.get(outcome.name, outcome.name)
    a_unit = f"per unit of {run.labels.get(variable, variable)}"
    if family in _OF_RISKS:
        risk = "risk" if family == "binomial" else "probability"
        of_mean = f"risk of {name}" if family == "binomial" and expression(outcome.code).is_variable else risk
        return {"mean": of_mean, "slope": f"change in {risk} {a_unit}"}.get(kind, f"{risk} {kind}")
    ratio = "ratio of geometric means" if expression(outcome.code).outermost in _LOGARITHMS else f"ratio of mean {name}"
    return {"mean": name, "slope": f"change in {name} {a_unit}", "difference": f"difference in {name}"}.get(kind, ratio)


def _across(run: Run, answer: Answer, columns: list[dict[str, Any]]) -> Across | None:
    """Choose the variable whose values are in order: time if it is there, and otherwise that with the most."""
    question = answer.question
    of_others = [name for name in columns[0] if name not in ("variable", "level", "reference")]
    names = dict(zip(of_others[::-1], [*question.at, *question.by][::-1], strict=False)) | {"level": question.variable}
    values = {column: list(dict.fromkeys(row[column] for row in columns)) for column in names}
    ordered = [column for column, name in names.items() if _are_in_order(run, name, values[column])]
    if not ordered:
        return None
    column = max(ordered, key=lambda column: (names[column] == run.options.time, len(values[column])))
    name = names[column]
    unit = run.options.spells and name == run.options.time and run.findings["follow_up"]["unit"]
    is_number = levels_in_formula(run.plan, name) is None or (run.options.spells and name == run.options.time)
    is_continuous = bool(is_number) and len(values[column]) >= _FEWEST_FOR_A_RIBBON
    return Across(
        column, run.labels.get(name, name) + (f" ({unit}s)" if unit else ""), is_continuous, _levels(run, name)
    )


def _are_in_order(run: Run, name: str, values: list[Any]) -> bool:
    """Whether values have an order. Words do if they are numbered, as "week 4", or are not in the alphabet's."""
    if len(values) < (2 if name == run.options.time else 3):
        return False
    if name == run.options.time or all(re.search(r"\d", str(value)) for value in values):
        return True
    return _levels(run, name) != sorted(_levels(run, name))


def _levels(run: Run, name: str) -> list[Any]:
    """Give the levels of a variable that is a category as it stands, in their own order."""
    factors = run.plan.encoding.mean.factors
    own = (one for one in factors if one.levels and one.variables == [name] and expression(one.code).is_variable)
    return next((list(map(label, one.levels or ())) for one in own), [])


def _measures(run: Run, kind: str) -> tuple[str, str | None]:
    """What such an estimate is called; and what its exponential is, for the natural logarithm of an outcome."""
    outcome, (alone, of_a_transform, exponentiated) = run.plan.encoding.outcome, _MEASURES[kind]
    parsed = expression(outcome.code)
    if run.options.spells:
        return "Risk" if kind == "mean" else f"Risk {kind}", None
    if parsed.is_variable or run.options.ordinal or run.options.model.outcome_family().name == "binomial":
        return alone, None
    if kind == "ratio":
        return OF_GEOMETRIC_MEANS if parsed.outermost in _LOGARITHMS else alone, None
    return f"{of_a_transform} {outcome.name}", exponentiated if parsed.outermost == "log" else None


def _further_columns(variable: str, level: Any, reference: Any, where: list[tuple[str, Any]]) -> dict[str, Any]:
    """Give an estimate's further columns. A variable that has the name of some other gets an underscore."""
    columns = {"variable": variable, "level": level} | ({} if reference is None else {"reference": reference})
    for name, value in where:
        while name in columns or name in _OTHER_COLUMNS:
            name += "_"  # noqa: PLW2901
        columns[name] = value
    return columns


def stored(run: Run, *, of_means: bool) -> list[Estimates]:
    """Give the effects that --margins computed, or the means, which only categories have."""
    if of_means:
        return [means(run, answer) for answer in run.margins.values() if answer.question.levels is not None]
    return [effects(run, answer, run.options.scale) for answer in run.margins.values()]
