"""A test for each term of the formula, which does not depend on the reference levels."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.design import Design, DesignColumn
from ddimm_spark.results import tables
from ddimm_spark.results.estimates import joint_test
from ddimm_spark.runs.run import Run


def terms(run: Run) -> dict[str, list[str]]:
    """Each term's shared coefficients. Those of a further formula have its name before them."""
    term_of: dict[str, str] = {}
    for part, design in run.plan.encoding.designs.items():
        prefix = "" if part == "mean" else f"{part}:"
        term_of |= {prefix + column.name: prefix + column.term for column in design.columns}
    found: dict[str, list[str]] = {}
    for name in tables.estimates(run).params.index:
        found.setdefault(term_of.get(name, name), []).append(name)
    return found


def term_tests(run: Run) -> pd.DataFrame:
    """Where some term is averaged over the levels of others, a last column names them."""
    fitted, mean, tests, averaged = tables.estimates(run), run.plan.encoding.mean, {}, {}
    names = list(fitted.params.index)
    for term, members in terms(run).items():
        hypothesis, over = np.eye(len(names))[np.isin(names, members)], _crossed_with(term, mean)
        if over:
            weights = pd.DataFrame(_averaged(term, mean), columns=mean.names)
            if weights.loc[:, ~weights.columns.isin(names)].any(axis=None):
                continue  # it is crossed in a curve or a per-block term, and has no one effect
            hypothesis = weights.reindex(columns=names, fill_value=0).to_numpy()
        if fitted.params[hypothesis.any(axis=0)].notna().all():
            tests[term], averaged[term] = joint_test(fitted, hypothesis, term), ", ".join(over)
    table = pd.DataFrame(map(asdict, tests.values()), list(tests), columns=["statistic", "df", "p_value"])
    return table.assign(averaged_over=averaged) if any(averaged.values()) else table


def _numbers(column: DesignColumn) -> set[tuple[int, int]]:
    return {(part.factor, part.field) for part in column.parts if part.levels is None}


def _codings(column: DesignColumn, design: Design) -> dict[int, Array]:
    """For each of its categories, its weight at each level."""
    found = {}
    for part in (part for part in column.parts if part.levels is not None):
        found[part.factor] = np.zeros(len(design.factors[part.factor].levels or ()))
        found[part.factor][part.levels] = part.weights
    return found


def _crossed_with(term: str, design: Design) -> list[str]:
    """The categories that some other term has beside this one's factors, and with no further number."""
    own = next((column for column in design.columns if column.term == term and column.parts), None)
    if own is None:
        return []
    factors, found = {part.factor for part in own.parts}, set()
    for column in design.columns:
        if _numbers(column) == _numbers(own) and factors <= (theirs := {part.factor for part in column.parts}):
            found |= theirs - factors
    return [design.factors[at].name for at in sorted(found)]


def _averaged(term: str, design: Design) -> Array:
    """The term's coefficients as they would be if the levels of all other categories counted equally.

    A column is a product of one coding for each category. It adds its mean over each of the other categories, times
    the coefficient that its coding of each of the term's own has among the term's codings of that category.
    """
    own, codings = [column for column in design.columns if column.term == term], {}
    for column in design.columns:
        codings[column.name] = _codings(column, design)
    weights = np.array([[_numbers(mine) == _numbers(other) for other in design.columns] for mine in own], dtype=float)
    factors = list(codings[own[0].name])
    weights *= [np.prod([one.mean() for at, one in theirs.items() if at not in factors]) for theirs in codings.values()]
    for factor in factors:
        distinct, places = np.unique([codings[column.name][factor] for column in own], axis=0, return_inverse=True)
        ones = np.ones(distinct.shape[1])
        basis = distinct if len(distinct) == len(ones) else np.vstack([distinct, ones])
        others = np.array([theirs.get(factor, ones) for theirs in codings.values()])
        weights *= np.linalg.lstsq(basis.T, others.T)[0][places.ravel()].round(12)
    return weights
