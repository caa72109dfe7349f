"""Answering a question: the passes over the data, and the errors of their averages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.engines.choice import is_spark_frame
from ddimm_spark.formulas.expression import expression
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.margins import population
from ddimm_spark.margins.averages import Averager, Averages, averages
from ddimm_spark.margins.population import Deviations, Gradients
from ddimm_spark.margins.question import Question
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.limits import MOST_LEVELS, check_count
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import Frame, Labels, factorise, in_order, label
from ddimm_spark.stages.job import opened
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.stages.predicting.reading import Responses, has_columns
from ddimm_spark.stages.rescoring import Origin, sums_again


@dataclass(frozen=True)
class Answer:
    question: Question
    averages: Averages
    of_population: Inference | None = None

    def inference(self, plan: Plan, combination: Combination) -> Inference:
        """Of the averages, flattened. Without a population the covariates are fixed, and it is the delta method."""
        values = self.averages.values.ravel()
        if self.of_population is not None:
            return self.of_population.only(np.isfinite(values))
        shared, per_block = Gradients.of(self.averages, plan.parameters.mask)
        if not per_block.any():
            return combination.estimate.function(values, shared)
        return combination.coefficients().function(values, np.hstack([shared, per_block.reshape(len(values), -1)]))


def answer(question: Question, scale: str | None, data: Any, origin: Origin, options: Options) -> Answer:
    """`scale` is that of the effects, or None for means. Without `data`, it is over those that were fitted."""
    plan, rows = origin.plan, origin.data if data is None else data
    mean = MeanModel.of(plan, options.model, origin.combination)
    with opened(origin.data if is_spark_frame(origin.data) else rows, options) as first:
        inputs, sampled = first if first.data is rows else first.beside(rows), _who_was_sampled(plan, options)
        if question.population is None:
            has_design = plan.survey is not None and (data is None or has_columns(inputs, plan, sampled))
            question = replace(question, population=has_design)
        needed = [*mean.variables, *question.by, *(sampled if question.population else ())]
        responses = Responses(inputs, plan, needed, as_fitted=data is None)
        if question.levels is None and (levels := _levels_in_data(responses, question.variable)):
            question = question.with_levels(levels)
        question.check(scale)

        responses.merge_alike(set(needed) - (question.overridden - set(sampled)))
        averager = Averager.of(mean, question, responses.sample)
        found, weights = averages(responses, averager)
        if not question.population:
            return Answer(question, found)
        deviations, combination = Deviations(averager, found, weights), origin.combination
        if plan.encoding.replicates:
            inference = population.of_replicates(responses, deviations, combination.cells, combination.estimate.theta)
        else:
            inference = population.of_subjects(responses, deviations, sums_again(origin, inputs), options.subject)
        return Answer(question, found, inference)


def _who_was_sampled(plan: Plan, options: Options) -> list[str]:
    if plan.encoding.replicates:
        return [factor.name for factor in plan.encoding.replicates]
    return [options.subject, *options.design_columns]


def _levels_in_data(responses: Responses, name: str) -> list[Any] | None:
    """Of a variable that is true or false, or text, or is crossed by interaction(). None for a number."""
    column, factors = responses.reader.columns.get(name), responses.plan.encoding.mean.factors
    if column is not None and column.modelled == "true":
        return [False, True]
    if not isinstance(responses.sample[name], Labels) and not any(name in expression(f.code).crossed for f in factors):
        return None
    return in_order(responses.total(partial(_distinct, name)), responses.order(name))


def _distinct(name: str, frame: Frame, _weights: Array) -> set[Any]:
    values = factorise(frame[name]).used().values
    check_count(len(values), name, MOST_LEVELS)
    return set(map(label, values))
