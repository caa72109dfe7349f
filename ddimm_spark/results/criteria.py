"""QIC and CIC, from the sums of a pass over the data."""

from __future__ import annotations

import pandas as pd

from ddimm_spark.runs.run import Run
from ddimm_spark.stages.predicting.criteria import Criteria

_KNOWN_SCALE = ("binomial", "poisson", "negative-binomial")


def why_none(run: Run) -> str | None:
    if run.options.model.name != "gee" or run.plan.encoding.outcome.levels:
        return "QIC and CIC are for --model gee, with any family but ordinal. Compare these fits by Wald tests."
    if run.options.fixed_effects:
        return "QIC and CIC need the subjects' own levels, which are not kept. Compare these fits by Wald tests."
    if run.options.has_histories:
        return "QIC and CIC are not defined under estimated weights or Surv. Compare these fits by Wald tests."
    if run.plan.survey is not None or run.options.sampling_weights:
        return "QIC and CIC are not defined under a survey's design. Compare these fits by Wald tests."
    return None


def n_coefficients(run: Run) -> int:
    parameters = run.plan.parameters
    return len(parameters.names) + len(run.plan.blocks) * len(parameters.per_block)


def own_scale(run: Run, sums: Criteria) -> float:
    if run.options.model.outcome_family().name in _KNOWN_SCALE:
        return 1.0
    return sums.pearson / (sums.responses - n_coefficients(run))


def table(run: Run, sums: Criteria, scale: float) -> pd.Series:
    fit, cic = sums.deviance / scale, sums.penalty / scale
    figures = {"qic": fit + 2 * cic, "qicu": fit + 2 * n_coefficients(run), "cic": cic}
    return pd.Series(figures | {"quasi_likelihood": -fit / 2, "scale": scale})
