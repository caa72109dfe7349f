"""Adjusted means and average effects as named estimates, each on the scale that suits its interval."""

from __future__ import annotations

from itertools import product

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.expression import expression
from ddimm_spark.inference import scales
from ddimm_spark.inference.scales import RATIOS
from ddimm_spark.margins.answer import Answer
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.runs.run import Run

_LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}  # what makes each a natural one


def means(run: Run, found: Answer) -> Estimates:
    question, inference = found.question, found.inference(run.plan, run.combination)
    names = _names(run, found, [f"{question.variable}: {level}" for level in question.levels or ()])
    scale = scales.of_means(run.options.model.outcome_family().name, inference.theta)
    return Estimates(names, inference, run.options.level, scale)


def effects(run: Run, found: Answer, scale: str) -> Estimates:
    """Each level against the reference, or the slope."""
    question, inference, level = found.question, found.inference(run.plan, run.combination), run.options.level
    if question.levels is None:
        return Estimates(_names(run, found, [question.variable]), inference, level)
    (reference, *others), n_categories = question.levels, found.averages.values.shape[-1]
    against_first = np.kron(np.column_stack([-np.ones(len(others)), np.eye(len(others))]), np.eye(n_categories))
    differences = np.kron(np.eye(len(inference.theta) // against_first.shape[1]), against_first)
    sign = "/" if scale == "ratio" else "-"
    names = _names(run, found, [f"{question.variable}: {other} {sign} {reference}" for other in others])
    if scale != "ratio":
        return Estimates(names, inference.contrast(differences), level)
    if (to_natural := _logarithm_of_outcome(run)) is not None:  # the ratio of geometric means
        return Estimates(names, inference.contrast(to_natural * differences), level, RATIOS)
    if (inference.theta <= 0).any():
        raise InputError(f"Some mean for {question.variable} is not above zero, so it has no ratio. Use differences.")
    logs = inference.function(np.log(inference.theta), np.diag(1 / np.nan_to_num(inference.theta, nan=1)))
    return Estimates(names, logs.contrast(differences), level, RATIOS)


def _logarithm_of_outcome(run: Run) -> float | None:
    """None where the outcome has none. A ratio of mean logarithms would change with the outcome's unit."""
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


def _names(run: Run, found: Answer, stems: list[str]) -> list[str]:
    outcome, question, names = run.plan.encoding.outcome, found.question, []
    categories = [{outcome.variables[0]: level} for level in outcome.levels or ()] or [{}]
    for labels, setting, stem, category in product(found.averages.labels, question.settings, stems, categories):
        names.append(question.named(stem, category | setting, dict(zip(question.by, labels, strict=True))))
    return names


def stored(run: Run, *, of_means: bool) -> list[Estimates]:
    """What --margins computed. Only categories have means."""
    if of_means:
        return [means(run, found) for found in run.margins.values() if found.question.levels is not None]
    return [effects(run, found, run.options.scale) for found in run.margins.values()]
