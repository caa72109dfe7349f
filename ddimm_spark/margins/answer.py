"""Answering a question: the passes over the data, and the errors of their averages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddimm_spark.errors import InputError, listing
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.margins import population, values
from ddimm_spark.margins.averages import Averager, Averages, averages
from ddimm_spark.margins.histories import Histories
from ddimm_spark.margins.population import Deviations, Gradients
from ddimm_spark.margins.question import Question
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import Frame
from ddimm_spark.stages.combine import ScoredGroups
from ddimm_spark.stages.job import Earlier, Opened
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.stages.predicting.reading import Responses, has_columns


@dataclass(frozen=True)
class Answer:
    question: Question
    averages: Averages
    of_population: Inference | None = None

    def inference(self, plan: Plan, combination: Combination) -> Inference:
        """Give the averages' errors, flattened. Without a population the covariates are fixed: the delta method."""
        estimates = self.averages.values.ravel()
        shared, per_block = Gradients.of(self.averages, plan.parameters.mask)
        gradients = np.hstack([shared, per_block.reshape(len(estimates), -1)])
        if self.of_population is not None:
            through_fit = combination.estimate.contrast(shared * ~plan.parameters.is_auxiliary[plan.parameters.mask])
            if combination.per_block and combination.per_block.across is not None and per_block.any():
                through_fit = combination.coefficients().contrast(gradients)
            inference = self.of_population.only(np.isfinite(estimates)).with_errors_of(through_fit.most_df > 0)
            return replace(inference, shares=through_fit.shares)
        if not per_block.any():
            return combination.estimate.function(estimates, shared)
        return combination.coefficients().function(estimates, gradients)


def answer(
    question: Question,
    scale: str | None,
    inputs: Opened,
    as_fitted: bool,
    mean: MeanModel,
    combination: Combination,
    scores: Callable[[Opened], ScoredGroups],
    averager_of: Callable[[MeanModel, Question, Frame], Averager] = Averager.of,
) -> Answer:
    """Average over the `inputs`, which may be the data `as_fitted`. Only a population's errors need the `scores`."""
    plan = mean.plan
    sampled = _who_was_sampled(plan, inputs.options)
    if question.population is None:
        has_design = plan.survey is not None and (as_fitted or has_columns(inputs, plan, sampled))
        question = replace(question, population=has_design)
    elif question.population and not as_fitted and not has_columns(inputs, plan, sampled):
        raise InputError(
            f"A population's errors need to know who was sampled, from {listing(sampled)}. Add that to these data, or "
            "give population=False."
        )
    needed = [*mean.variables, *question.by, *(sampled if question.population else ())]
    responses = _responses(inputs, as_fitted, Earlier(plan, combination), needed, bool(question.population))
    if question.levels is None and (levels := values.levels_in_data(responses, question.variable)):
        question = question.with_levels(levels)
    question = question.with_all_values(partial(values.all_values, responses))
    question.check(scale)
    responses.merge_alike(set(needed) - (question.overridden - set(sampled)))
    averager = averager_of(mean, question, responses.sample)
    averaged, weights = averages(responses, averager)
    if not question.population:
        return Answer(question, averaged)
    deviations = Deviations(averager, averaged, weights)
    if plan.encoding.replicates:
        inference = population.of_replicates(responses, deviations, combination.cells, combination.estimate.theta)
    else:
        inference = population.of_subjects(responses, deviations, scores(inputs), inputs.options.subject)
    return Answer(question, averaged, inference)


def _responses(inputs: Opened, as_fitted: bool, fitted: Earlier, needed: list[str], of_population: bool) -> Responses:
    """Choose the rows to average. Other data are weighted as the fit's are if they have all its variables."""
    plan, options = fitted.plan, inputs.options
    if not plan.has_histories:
        return Responses(inputs, plan, needed, as_fitted)
    of_spells = options.model.further_columns()
    in_designs = [name for design in plan.encoding.designs.values() for name in design.variables]
    of_fit = [options.subject, *plan.encoding.outcome.variables, *in_designs, *of_spells]
    if as_fitted or has_columns(inputs, plan, of_fit):
        return Histories(inputs, fitted, needed, with_slopes=of_population)
    return Responses(inputs, plan, [name for name in needed if name not in of_spells], as_fitted)


def _who_was_sampled(plan: Plan, options: Options) -> list[str]:
    if plan.encoding.replicates:
        return [factor.name for factor in plan.encoding.replicates]
    return [options.subject, *options.design_columns]
