"""The hypothesis of each term of a formula, which does not depend on the reference levels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.design import Design, DesignColumn


class TermHypothesis(NamedTuple):
    term: str
    matrix: Array  # a column for each estimate
    averaged_over: str = ""  # the categories with which the term interacts


def terms(names: Sequence[str], designs: Mapping[str, Design]) -> dict[str, list[str]]:
    """Give each term's coefficients among these. Those of a further formula have its name before them."""
    term_of: dict[str, str] = {}
    for part, design in designs.items():
        prefix = "" if part == "mean" else f"{part}:"
        term_of |= {prefix + column.name: prefix + column.term for column in design.columns}
    members: dict[str, list[str]] = {}
    for name in names:
        members.setdefault(term_of.get(name, name), []).append(name)
    return members


def hypotheses(names: Sequence[str], designs: Mapping[str, Design]) -> Iterator[TermHypothesis]:
    mean = designs["mean"]
    for term, members in terms(names, designs).items():
        if not (over := _crossed_with(term, mean)):
            yield TermHypothesis(term, np.eye(len(names))[np.isin(names, members)])
            continue
        weights = pd.DataFrame(_averaged(term, mean), columns=mean.names)
        if not weights.loc[:, ~weights.columns.isin(names)].any(axis=None):  # else a curve or a per-block term has it
            yield TermHypothesis(term, weights.reindex(columns=names, fill_value=0).to_numpy(), ", ".join(over))


def _numbers(column: DesignColumn) -> set[tuple[int, int]]:
    return {(part.factor, part.field) for part in column.parts if part.levels is None}


def _codings(column: DesignColumn, design: Design) -> dict[int, Array]:
    """For each of its categories, its weight at each level."""
    codings = {}
    for part in (part for part in column.parts if part.levels is not None):
        codings[part.factor] = np.zeros(len(design.factors[part.factor].levels or ()))
        codings[part.factor][part.levels] = part.weights
    return codings


def _crossed_with(term: str, design: Design) -> list[str]:
    """The categories that some other term has beside this one's factors, and with no further number."""
    own = next((column for column in design.columns if column.term == term and column.parts), None)
    if own is None:
        return []
    factors = {part.factor for part in own.parts}
    others = set()
    for column in design.columns:
        if _numbers(column) == _numbers(own) and factors <= (theirs := {part.factor for part in column.parts}):
            others |= theirs - factors
    return [design.factors[at].name for at in sorted(others)]


def _averaged(term: str, design: Design) -> Array:
    """The term's coefficients as they would be if the levels of all other categories counted equally.

    A column is a product of one coding for each category. It adds its mean over each of the other categories, times
    the coefficient that its coding of each of the term's own has among the term's codings of that category.
    """
    own = [column for column in design.columns if column.term == term]
    codings = {}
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
