"""The sums behind Pan's (2001) QIC and Hin and Wang's (2009) CIC, at a scale of one."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.frame import Frame
from ddimm_spark.stages.job import opened
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.stages.predicting.reading import Responses


class Criteria(NamedTuple):
    deviance: float  # minus twice the quasi-likelihood, under independence
    penalty: float  # tr(Ω C), where Ω is the information under independence and C the fit's covariance
    pearson: float  # the sum of the squared Pearson residuals
    responses: int


def criteria(data: Any, mean: MeanModel, options: Options) -> Criteria:
    needed = [*mean.variables, *mean.plan.encoding.outcome.variables]
    with opened(data, options) as inputs:
        return Responses(inputs, mean.plan, needed, as_fitted=True).total(partial(_of_frame, mean))


@np.errstate(all="ignore")
def _of_frame(model: MeanModel, frame: Frame, all_weights: Array) -> Criteria:
    family = model.family
    outcome = model.plan.encoding.y(frame, model.family)
    sums = np.zeros(3)
    for rows in model.rows(frame, len(outcome)):
        y, weights, (mean, slope) = outcome[rows.places], all_weights[rows.places], family.link.inverse(rows.eta)
        precision = weights / family.variance(mean, model.alpha)[0]
        sums[0] += weights @ family.deviance(y.astype(float), mean, model.alpha)
        sums[1] += np.sum(rows.design.gram(precision * slope * slope) * model.covariance[rows.block])
        sums[2] += precision @ (y - mean) ** 2
    return Criteria(deviance=float(sums[0]), penalty=float(sums[1]), pearson=float(sums[2]), responses=len(outcome))
