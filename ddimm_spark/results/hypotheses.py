"""Reading linear hypotheses, written with coefficient names or given as weights."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, check_known, first_line

Hypothesis = str | Sequence[str] | Mapping[str, float] | Mapping[str, str] | Array

_NO_HYPOTHESIS = "A contrast is text such as 'x1 - x2', a mapping of weights, or a matrix of finite numbers."


class Constraints(NamedTuple):
    """matrix @ theta = values."""

    names: list[str]
    matrix: Array
    values: Array


def constraints(hypothesis: Any, coefficients: list[str]) -> Constraints:
    if not isinstance(hypothesis, Sized):
        raise InputError(_NO_HYPOTHESIS)
    if not len(hypothesis):
        raise InputError("The hypothesis is empty. Write it as 'x1 - x2 = 0'.")
    if isinstance(hypothesis, (Mapping, pd.Series, pd.DataFrame)):
        check_known(hypothesis.keys(), coefficients, "There is no coefficient {name}.")
        hypothesis = np.transpose(np.broadcast_arrays(*(hypothesis.get(name, 0) for name in coefficients)))
    if isinstance(hypothesis, str):
        return _parse(hypothesis, coefficients)
    if all(isinstance(item, str) for item in hypothesis):
        return _parse(", ".join(hypothesis), coefficients)
    try:
        matrix = np.atleast_2d(np.asarray_chkfinite(hypothesis, dtype=float))
    except (TypeError, ValueError):
        raise InputError(_NO_HYPOTHESIS) from None
    if matrix.shape[1] != len(coefficients):
        raise InputError(f"A contrast matrix needs {len(coefficients)} columns, one a coefficient.")
    return Constraints([f"c{at}" for at in range(len(matrix))], matrix, np.zeros(len(matrix)))


def _parse(written: str, coefficients: list[str]) -> Constraints:
    """Names hold brackets, commas and spaces, so stand-ins such as _c0_ take their place while formulaic parses."""
    known = "|".join(map(re.escape, sorted(coefficients, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])`?({known})`?(?![\w.\[])", lambda m: f"_c{coefficients.index(m[1])}_", written)
    strays = re.findall(r"(?<![\w.])(?!_c\d+_)[^\W\d][^-+*/=,]*", plain)
    check_known([stray.strip() for stray in strays], coefficients, "There is no coefficient {name}.")
    exponent = r"(?<![\w.])[\d.]+[eE][-+]?\d+"  # which formulaic does not read
    plain = re.sub(exponent, lambda m: np.format_float_positional(float(m[0]), trim="0"), plain)
    try:
        parsed = LinearConstraints.from_spec(plain, [f"_c{at}_" for at in range(len(coefficients))])
    except Exception as error:
        raise InputError(
            f"Cannot read {written!r} as a linear contrast: {first_line(error)}. Write it as 'x1 - 2 * x2 = 0'."
        ) from None
    names = [re.sub(r"_c(\d+)_", lambda m: coefficients[int(m[1])], part).strip() for part in plain.split(",")]
    return Constraints(names, parsed.constraint_matrix.astype(float), parsed.constraint_values.astype(float))
