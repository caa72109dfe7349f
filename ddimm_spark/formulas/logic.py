"""What the operators of an expression do when it runs. As in R, true counts as one, and unknown stays unknown.

A truth value is an array of booleans, or where some are unknown an array of 0, 1 and NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.responses.frame import Labels

_COMPARISONS = {
    "Eq": np.equal,
    "NotEq": np.not_equal,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
}


def plain(values: Any) -> Any:
    """Give numbers or text for arithmetic and functions. Missing text is empty."""
    if isinstance(values, Labels):
        return values.spread(values.values, "" if values.values.dtype.kind == "U" else np.nan)
    return values.astype(float) if isinstance(values, (np.ndarray, np.bool_)) and values.dtype == bool else values


def is_na(values: Any) -> Any:
    if isinstance(values, Labels):
        return values.codes < 0
    return np.equal(values, "") if _is_text(values) else np.isnan(values)


def as_numeric(values: Any) -> Any:
    """Read text as numbers. The ids in a text file are text."""
    if isinstance(values, Labels):
        return values.spread(as_numeric(values.values).astype(float), np.nan)
    if not _is_text(values):
        return plain(values)
    try:
        return np.where(np.equal(values, ""), "nan", values).astype(float)
    except ValueError:
        raise InputError("it takes text for numbers. To compare text with a value, put the value in quotes") from None


def rank(values: Any, levels: Sequence[str]) -> Any:
    """Give each value's place in an ordered category, from one."""
    if isinstance(values, Labels):
        return values.spread(rank(values.values, levels), np.nan)
    return np.select([np.equal(values, level) for level in levels], list(range(1, len(levels) + 1)), np.nan)


def isin(values: Any, listed: Sequence[Any]) -> Any:
    """Mark the values that are in the list. A missing value is in none."""
    if isinstance(values, Labels):
        return values.spread(np.isin(values.values, listed), False)
    return np.isin(values, listed)


def compare(operator: str, left: Any, right: Any) -> Any:
    if isinstance(left, Labels) and isinstance(right, str):
        return _with_unknown(left.spread(_COMPARISONS[operator](left.values, right), False), left.codes < 0)
    left, right = plain(left), plain(right)
    return _with_unknown(_COMPARISONS[operator](left, right), is_na(left) | is_na(right))


def both(left: Any, right: Any) -> Any:
    """Give R's `&`, in which false and unknown is false."""
    left, right = truth(left), truth(right)
    is_false = (left == 0) | (right == 0)
    return _with_unknown(~is_false, ~is_false & (np.isnan(left) | np.isnan(right)))


def either(left: Any, right: Any) -> Any:
    return negated(both(negated(left), negated(right)))


def just_one(left: Any, right: Any) -> Any:
    return compare("NotEq", truth(left), truth(right))


def negated(values: Any) -> Any:
    values = truth(values)
    return _with_unknown(values == 0, np.isnan(values))


def where(condition: Any, yes: Any, no: Any) -> Any:
    condition = truth(condition)
    yes, no = plain(yes), plain(no)
    if _is_text(yes) != _is_text(no):
        raise InputError("it chooses between text and a number. Put both in quotes, or neither")
    chosen = np.where(condition == 1, yes, no)
    is_unknown = np.isnan(condition)
    return np.where(is_unknown, "" if _is_text(yes) else np.nan, chosen) if is_unknown.any() else chosen


def truth(values: Any) -> Any:
    """Take values as true or false. Numbers serve only if all are 0 or 1: anything else is likely a slip."""
    values = np.asarray(plain(values) if isinstance(values, Labels) else values)
    if values.dtype != bool and (_is_text(values) or not ((values == 0) | (values == 1) | np.isnan(values)).all()):
        raise InputError("a part of it is not true or false. Compare that with a value, as in (a == 1) & (b > 0)")
    return values


def _of_nonzero(operation: Callable[..., Any], *operands: Any) -> Any:
    """Apply a logical operation as NumPy's functions do, which take any number but zero as true."""
    return operation(*(compare("NotEq", operand, 0) for operand in operands))


def _with_unknown(truths: Any, is_unknown: Any) -> Any:
    return np.where(is_unknown, np.nan, truths) if np.any(is_unknown) else truths


def _is_text(values: Any) -> bool:
    return isinstance(values, str) or (isinstance(values, np.ndarray) and values.dtype.kind == "U")


# By the name of Python's operator or NumPy's function. Their operands come as they are, and not through `plain`.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(compare, name) for name in _COMPARISONS},
    **{"BitAnd": both, "BitOr": either, "BitXor": just_one, "Invert": negated},
    "logical_and": partial(_of_nonzero, both),
    "logical_or": partial(_of_nonzero, either),
    "logical_xor": partial(_of_nonzero, just_one),
    "logical_not": partial(_of_nonzero, negated),
    **{"where": where, "isin": isin, "is_na": is_na, "as_numeric": as_numeric, "rank": rank},
}
