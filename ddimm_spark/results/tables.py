"""The estimates and tables that a run's summaries give."""

from __future__ import annotations

from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.distributions import t_below, t_quantile
from ddimm_spark.inference import disagreement, partitions
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.results import legends
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.results.legends import Legend
from ddimm_spark.runs.run import Run


def constants(run: Run, inference: Inference) -> tuple[list[str], Inference, float, Legend]:
    """What `Estimates` are made of, without splines and thresholds."""
    parameters = run.plan.parameters
    names = [parameters.names[at] for at in parameters.listed]
    return names, inference.part(parameters.listed), run.options.level, legends.of_coefficients(run)


def listed_in_sets(run: Run, n_sets: int, kept: Array) -> Array:
    """Give the places of those that users see, among the `kept` parameters of several sets of blocks."""
    return np.flatnonzero(np.tile(np.isin(np.flatnonzero(kept), run.plan.parameters.listed), n_sets))


def thresholds(run: Run) -> Estimates | None:
    return thresholds_of(
        run.plan.parameters, run.plan.encoding.outcome.levels, run.combination.estimate, run.options.level
    )


def thresholds_of(
    parameters: Parameters, levels: list[Any] | None, estimate: Inference, level: float
) -> Estimates | None:
    """The cuts less the intercept. Where that is a curve or per block, they are measured from the first."""
    if levels is None:
        return None
    p = len(parameters.names)
    n_cuts = len(levels) - 2
    names = [f"{lower}|{upper}" for lower, upper in pairwise(levels)]
    matrix = np.zeros((n_cuts + 1, p))
    end = p - parameters.n_auxiliary
    matrix[1:, end - n_cuts : end] = np.eye(n_cuts)
    if "Intercept" in parameters.names:
        matrix[:, parameters.names.index("Intercept")] = -1
    else:
        names, matrix = names[1:], matrix[1:]
    return Estimates(names, estimate.contrast(matrix), level, legends.of_thresholds(names))


def estimates(run: Run) -> Estimates:
    return Estimates(*constants(run, run.combination.estimate))


def average(run: Run) -> Estimates | None:
    inference = run.combination.average
    return None if inference is None else Estimates(*constants(run, inference))


def check_comparable(run: Run) -> None:
    if not run.plan.compares_blocks:
        what = "curves" if run.plan.curves else "a survey's design" if run.plan.survey else "weights or Surv"
        raise InputError(f"A fit with {what} does not compare its blocks or groups. Add an interaction to the formula.")


def other_average(run: Run) -> Estimates | None:
    """The average, where it is not the run's own estimate."""
    return None if run.combination.rule.adds_blocks else average(run)


def cells(run: Run) -> pd.DataFrame:
    blocks, groups = run.plan.block_labels, run.plan.group_labels
    return pd.DataFrame(
        {
            "group": groups[cell.group],
            "block": blocks[cell.block],
            "n_subjects": cell.n_subjects,
            "n_observations": cell.n_observations,
            "iterations": cell.iterations,
            **cell.facts,
        }
        for cell in run.combination.cells
    )


def typical_gap(run: Run) -> float | None:
    """Between neighbouring responses, in steps, where AR(1) was estimated at that lag and not at one step."""
    gap = float(np.median([cell.lag for cell in run.combination.cells]))
    clock = run.plan.clock
    return None if gap == 1 or clock is None else clock.rounded(gap)


def cell_params(run: Run) -> pd.DataFrame:
    blocks, groups, final = run.plan.block_labels, run.plan.group_labels, run.combination.cell_estimates
    rows = [
        (groups[cell.group], blocks[cell.block], name, *alone, *combined)
        for cell in run.combination.cells
        for name, alone, combined in zip(cell.nuisance_names, cell.nuisance_alone, final[cell.key], strict=True)
    ]
    columns = ["group", "block", "name", "cell_estimate", "cell_std_error", "estimate", "std_error"]
    table = pd.DataFrame(rows, columns=columns)
    df = per_block_df(run)
    lacks_error = [
        at < df.shape[1] and np.isnan(df[cell.block, at])
        for cell in run.combination.cells
        for at in range(len(cell.nuisance))
    ]
    table.loc[lacks_error, ["cell_std_error", "std_error"]] = np.nan
    if (clock := run.plan.clock) is not None and clock.has_no_unit and (gap := typical_gap(run)):
        is_last = np.concatenate([np.arange(len(cell.nuisance), 0, -1) == 1 for cell in run.combination.cells])
        for value, error in (("cell_estimate", "cell_std_error"), ("estimate", "std_error")):
            rho = table.loc[is_last & (table.name == "rho"), value]  # a per-block coefficient may have the name too
            table.loc[rho.index, error] *= gap * rho ** (gap - 1)
            table.loc[rho.index, value] = rho**gap
    return table.assign(cell_std_error=np.nan, std_error=np.nan) if run.plan.survey else table  # they ignore its design


def per_block(run: Run, level: float | None = None) -> pd.DataFrame:
    """Tabulate the per-block coefficients."""
    own, names = run.combination.per_block, run.plan.parameters.per_block
    keys = pd.DataFrame(product(run.plan.block_labels, names), columns=["block", "name"])
    values, errors = np.zeros((2, 0)) if own is None else (own.value.ravel(), _errors(own.covariance))
    df = per_block_df(run).ravel()
    errors = np.where(np.isnan(df), np.nan, errors)
    reach = t_quantile((1 + (level or run.options.level)) / 2, df) * errors
    return keys.assign(
        estimate=values,
        std_error=errors,
        ci_low=values - reach,
        ci_high=values + reach,
        p_value=2 * t_below(-np.abs(values / errors), df),
    )


def per_block_df(run: Run) -> Array:
    """Give the degrees of freedom of the per-block coefficients, by block and term."""
    own = run.combination.per_block
    return np.zeros((len(run.plan.blocks), 0)) if own is None else own.df(run.combination.estimate)


def _errors(covariances: Array) -> Array:
    variances = np.einsum("jkk->jk", covariances).ravel()
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def heterogeneity(run: Run) -> pd.DataFrame:
    check_comparable(run)
    tests = disagreement.split(run.combination, run.plan.parameters, run.plan.block_labels)
    rows = [(kind, name, test.statistic, test.df, test.p_value) for kind, name, test in tests]
    return pd.DataFrame(rows, columns=["kind", "name", "statistic", "df", "p_value"]).set_index(["kind", "name"])


def _stacked_names(run: Run) -> list[str]:
    check_comparable(run)
    return [f"{block}: {name}" for block in run.plan.block_labels for name in run.plan.parameters.names]


def block_estimates(run: Run) -> Estimates:
    names = _stacked_names(run)
    parameters = run.plan.parameters
    each = [[block] for block in range(len(run.plan.blocks))]
    everything = np.ones(len(parameters.names), dtype=bool)
    inference = partitions.of_sets(run.combination, parameters, each, everything, weighted=False)
    listed = listed_in_sets(run, len(each), everything)
    return Estimates([names[at] for at in listed], inference.part(listed), run.options.level)


def moment_covariance(run: Run) -> pd.DataFrame:
    names = _stacked_names(run)
    change = partitions.from_working(run.plan.parameters.shared_basis, len(run.plan.blocks))
    variance = change @ partitions.stacked_of(run.combination).moments.V @ change.T
    return pd.DataFrame(variance, names, names)


def reweighted(run: Run, weight: Any) -> Estimates:
    """Solve under the user's weights. A table whose columns are named as the moments may have any order."""
    names = _stacked_names(run)
    if isinstance(weight, pd.DataFrame) and set(weight.columns) == set(names):
        labelled = weight if set(weight.index) == set(names) else weight.set_axis(weight.columns)
        weight = labelled.loc[names, names]
    inference = partitions.reweighted(run.combination, run.plan.parameters, np.asarray(weight, dtype=float))
    return Estimates(*constants(run, inference))
