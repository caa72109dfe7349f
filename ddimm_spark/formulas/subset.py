"""The rows that --subset chooses. As in R and SQL, a comparison with a missing value is neither true nor false."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.r_dialect import QUOTED
from ddimm_spark.responses.dropping import KEPT, first_missing
from ddimm_spark.responses.frame import Frame, Labels, Values, numbers, select

_FALSE, _UNKNOWN, _TRUE = 0, 1, 2  # so that "and" is the least, and "or" the greatest

# Python's words bind less tightly than comparisons, as R's signs do. So a == 1 & b == 2 needs no brackets.
_WORDS = {"&&": "and", "&": "and", "||": "or", "|": "or", "~": "not", "!": "not", "%in%": "in"}
_SPELLINGS = re.compile(rf"{QUOTED}|&&?|\|\|?|~|!(?!=)|%in%|(?<![\w.])(TRUE|FALSE)(?![\w.])")


class _Logic(NamedTuple):
    word: str  # and, or, not
    parts: list[_Logic | Factor]


@dataclass(frozen=True)
class Subset:
    text: str
    reason = "not in --subset"

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for test in _tests(_parsed(self.text)) for name in test.variables))

    def marks(self, frame: Frame) -> Array:
        return _truth(_parsed(self.text), frame) == _TRUE


@lru_cache(maxsize=64)
def _parsed(text: str) -> _Logic | Factor:
    try:
        tree = ast.parse(_SPELLINGS.sub(_respelled, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"--subset {text!r} is not a valid expression. Write it as \"age > 60 & sex == 'F'\"."
        ) from None
    found = _logic(tree)
    for test in _tests(found):
        if not test.variables or expression(test.code).n_states or expression(test.code).categorical:
            raise InputError(
                f"In --subset, {test.name} must compare a column or a fixed transform of one, as age > 60."
            )
    return found


def _respelled(match: re.Match[str]) -> str:
    if match[0].startswith("`"):
        return f"Q({match[0][1:-1]!r})"
    return f" {_WORDS[match[0]]} " if match[0] in _WORDS else match[1].title() if match[1] else match[0]


def _logic(node: ast.expr) -> _Logic | Factor:
    """The and, or and not of an expression, down to single comparisons."""
    if isinstance(node, ast.BoolOp):
        return _Logic("and" if isinstance(node.op, ast.And) else "or", list(map(_logic, node.values)))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return _Logic("not", [_logic(node.operand)])
    if isinstance(node, ast.Compare) and len(node.ops) > 1:  # 18 <= age < 65
        sides = zip(pairwise([node.left, *node.comparators]), node.ops, strict=True)
        return _Logic("and", [_logic(ast.Compare(left, [op], [right])) for (left, right), op in sides])
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], (ast.In, ast.NotIn)):
        listed = node.comparators[0]
        values = listed.args if isinstance(listed, ast.Call) else getattr(listed, "elts", [listed])
        equal = _Logic("or", [_logic(ast.Compare(node.left, [ast.Eq()], [value])) for value in values or [listed]])
        return equal if isinstance(node.ops[0], ast.In) else _Logic("not", [equal])
    return Factor(ast.unparse(node), ast.unparse(node))


def _tests(part: _Logic | Factor) -> list[Factor]:
    return [part] if isinstance(part, Factor) else [test for inner in part.parts for test in _tests(inner)]


def _truth(part: _Logic | Factor, frame: Frame) -> Array:
    if isinstance(part, _Logic):
        found = [_truth(inner, frame) for inner in part.parts]
        return (
            _TRUE - found[0] if part.word == "not" else reduce(np.minimum if part.word == "and" else np.maximum, found)
        )
    needed = {name: frame[name] for name in part.variables}
    if (lacking := first_missing(needed, part.variables)) is None:
        return _of_test(part, needed)
    truth = np.full(len(lacking), _UNKNOWN, dtype=np.int8)
    if (known := lacking == KEPT).any():
        truth[known] = _of_test(part, select(needed, known))
    return truth


def _of_test(test: Factor, frame: Frame) -> Array:
    """For rows that have all of its variables."""
    if expression(test.code).compares_number:
        frame = {name: _as_numbers(values, name, test) for name, values in frame.items()}
    is_dated = all(not isinstance(values, Labels) and values.dtype.kind == "M" for values in frame.values())
    found = _of_dates(test, frame) if is_dated and expression(test.code).compares_text else test.values(frame)
    if isinstance(found, Labels) or not np.isin(found := numbers(np.asarray(found)), (0, 1)).all():
        raise InputError(f"In --subset, {test.name} is not true or false. Compare it with a value, as in age > 60.")
    return found.astype(np.int8) * _TRUE


def _as_numbers(values: Values, name: str, test: Factor) -> Values:
    """The ids in a text file are read as text."""
    if not isinstance(values, Labels):
        return values
    try:
        return values.values.astype(float)[values.codes]
    except ValueError:
        raise InputError(
            f"In --subset, {test.name} compares {name}, which holds text, with a number. Use quotes."
        ) from None


def _of_dates(test: Factor, frame: Frame) -> Array:
    """As in day >= '2024-03-01'."""
    try:
        return expression(test.code).evaluate({name: pd.DatetimeIndex(values) for name, values in frame.items()}, [])
    except (TypeError, ValueError):
        raise InputError(f"In --subset, {test.name} must compare with a date such as '2024-03-01'.") from None
