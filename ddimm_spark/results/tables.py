"""The estimates and tables that a run's summaries give."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError
from ddimm_spark.gmm.comparisons import disagreement, partitions
from ddimm_spark.gmm.inference import Inference
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.runs.run import Run


def constants(run: Run, inference: Inference) -> tuple[list[str], Inference, float]:
    """What `Estimates` are made of, without the splines of any curves."""
    parameters = run.plan.parameters
    places = np.flatnonzero(~parameters.is_spline[parameters.mask])
    return [parameters.names[at] for at in places], inference.part(places), run.options.level


def estimates(run: Run) -> Estimates:
    return Estimates(*constants(run, run.combination.estimate))


def average(run: Run) -> Estimates | None:
    inference = run.combination.average
    return None if inference is None else Estimates(*constants(run, inference))


def check_comparable(run: Run) -> None:
    if run.plan.curves is not None:
        raise InputError("A fit with curves does not compare its blocks or groups. Add an interaction to the formula.")


def other_average(run: Run) -> Estimates | None:
    """The average, where it is not the run's own estimate."""
    return None if run.combination.rule == "average" else average(run)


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


def cell_params(run: Run) -> pd.DataFrame:
    blocks, groups, final = run.plan.block_labels, run.plan.group_labels, run.combination.cell_estimates
    rows = [
        (groups[cell.group], blocks[cell.block], name, *alone, *combined)
        for cell in run.combination.cells
        for name, alone, combined in zip(cell.nuisance_names, cell.nuisance_alone, final[cell.key], strict=True)
    ]
    return pd.DataFrame(
        rows, columns=["group", "block", "name", "cell_estimate", "cell_std_error", "estimate", "std_error"]
    )


def per_block(run: Run) -> pd.DataFrame:
    rows = []
    if (found := run.combination.per_block) is not None:
        rows = [
            (block, name, found.value[j, at], np.sqrt(found.covariance[j, at, at]) or np.nan)
            for j, block in enumerate(run.plan.block_labels)
            for at, name in enumerate(run.plan.parameters.per_block)
        ]
    return pd.DataFrame(rows, columns=["block", "name", "estimate", "std_error"])


def terms(run: Run) -> dict[str, list[str]]:
    """Each term's shared coefficients. Those of a further formula have its name before them."""
    term_of: dict[str, str] = {}
    for part, design in run.plan.encoding.designs.items():
        prefix = "" if part == "mean" else f"{part}:"
        term_of |= {prefix + column.name: prefix + column.term for column in design.columns}
    found: dict[str, list[str]] = {}
    for name in estimates(run).params.index:
        found.setdefault(term_of.get(name, name), []).append(name)
    return found


def term_tests(run: Run) -> pd.DataFrame:
    fitted = estimates(run)
    names = fitted.params.index
    tests = {
        term: fitted.wald_test(np.eye(len(names))[np.isin(names, members)])
        for term, members in terms(run).items()
        if fitted.params[members].notna().all()
    }
    return pd.DataFrame(map(asdict, tests.values()), list(tests), columns=["statistic", "df", "p_value"])


def heterogeneity(run: Run) -> pd.DataFrame:
    check_comparable(run)
    tests = disagreement.split(run.combination, run.plan.parameters.names, run.plan.block_labels)
    rows = [(kind, name, test.statistic, test.df, test.p_value) for kind, name, test in tests]
    return pd.DataFrame(rows, columns=["kind", "name", "statistic", "df", "p_value"]).set_index(["kind", "name"])


def _stacked_names(run: Run) -> list[str]:
    check_comparable(run)
    return [f"{block}: {name}" for block in run.plan.block_labels for name in run.plan.parameters.names]


def block_estimates(run: Run) -> Estimates:
    names, parameters, each = (
        _stacked_names(run),
        run.plan.parameters,
        [[block] for block in range(len(run.plan.blocks))],
    )
    everything = np.ones(len(parameters.names), dtype=bool)
    inference = partitions.of_sets(run.combination, parameters, each, everything, weighted=False)
    return Estimates(names, inference, run.options.level)


def moment_covariance(run: Run) -> pd.DataFrame:
    names = _stacked_names(run)
    change = partitions.from_working(run.plan.parameters.shared_basis, len(run.plan.blocks))
    variance = change @ partitions.stacked_of(run.combination).moments.V @ change.T
    return pd.DataFrame(variance, names, names)


def reweighted(run: Run, weight: Any) -> Estimates:
    """A table whose columns are named as the moments are may have them in any order."""
    names = _stacked_names(run)
    if isinstance(weight, pd.DataFrame) and set(weight.columns) == set(names):
        labelled = weight if set(weight.index) == set(names) else weight.set_axis(weight.columns)
        weight = labelled.loc[names, names]
    inference = partitions.reweighted(run.combination, run.plan.parameters, np.asarray(weight, dtype=float))
    return Estimates(run.plan.parameters.names, inference, run.options.level)
