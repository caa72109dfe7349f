"""The hypothesis that a spline or a polynomial is a straight line in what it is a function of."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.design import Design, Factor
from ddimm_spark.formulas.expression import expression, parsed
from ddimm_spark.results.terms import TermHypothesis

_BASES = ("bs", "ns", "cr", "cs", "poly")  # a cyclic spline has no line but the flat one
_POINTS_A_COLUMN = 20


def hypotheses(names: Sequence[str], design: Design) -> Iterator[TermHypothesis]:
    """Give a hypothesis for each spline or polynomial, over all the terms that have it."""
    for at, factor in enumerate(design.factors):
        if expression(factor.code).outermost not in _BASES or len(factor.states) != 1:
            continue
        bends = _bends(factor)
        sets: dict[str, list[str]] = {}  # of columns that differ only in this factor's field
        for column in design.columns:
            if any(part.factor == at for part in column.parts):
                sets.setdefault(repr([part for part in column.parts if part.factor != at]), []).append(column.name)
        if len(bends) and all(set(members) <= set(names) for members in sets.values()):
            rows = [bends @ np.eye(len(names))[[names.index(name) for name in members]] for members in sets.values()]
            yield TermHypothesis(factor.name, np.vstack(rows))


def _bends(factor: Factor) -> Array:
    """Give the contrasts of its coefficients that are all zero just where they make a line."""
    call = parsed(factor.code)
    assert isinstance(call, ast.Call)
    plain = replace(factor, code=ast.unparse(ast.Call(call.func, [ast.Name("x"), *call.args[1:]], call.keywords)))
    n_columns = len(plain.fields({"x": _within_range(factor, 2)}))
    x = _within_range(factor, _POINTS_A_COLUMN * n_columns)
    basis = np.column_stack(list(plain.fields({"x": x}).values()))
    sizes = np.linalg.norm(basis, axis=0)
    lines = np.linalg.qr(np.column_stack([np.ones(len(x)), x - x.mean()])).Q
    off_lines = (basis - lines @ (lines.T @ basis)) / sizes
    return scipy.linalg.orth(off_lines.T, rcond=1e-9).T * sizes if np.abs(off_lines).max() > 1e-9 else np.zeros((0, 0))


def _within_range(factor: Factor, count: int) -> Array:
    """Spread values over a spline's knots, or about a polynomial's centre."""
    (state,) = factor.states
    if "knots" in state:
        return np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(state["knots"])), state["knots"])
    centre = state["alpha"][0] if "alpha" in state else 0.0
    spread = np.sqrt(state["norms2"][1] / state["norms2"][0]) if "norms2" in state else 1.0
    return centre + spread * np.linspace(-2, 2, count)
