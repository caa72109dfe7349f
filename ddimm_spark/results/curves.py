"""Which curves a hypothesis is about."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ddimm_spark.curves.fitted import FittedCurves, Mix
from ddimm_spark.errors import InputError
from ddimm_spark.results.hypotheses import Hypothesis, constraints


def mixes(fitted: FittedCurves, contrast: Hypothesis | None) -> list[Mix]:
    """Without a contrast, each curve by itself."""
    if contrast is None:
        return fitted.each
    names, matrix, values = constraints(contrast, fitted.names)
    for name, row in zip(names, matrix, strict=True):
        if not row[: len(fitted.each)].any():
            raise InputError(f"{name} involves no curve, so it is the same at all times. Use contrast() for it.")
    return [Mix(name, tuple(row), value) for name, row, value in zip(names, matrix, values, strict=True)]


def check_names_no_curve(fitted: FittedCurves, hypothesis: Hypothesis) -> None:
    is_written = isinstance(hypothesis, (Mapping, pd.Series, pd.DataFrame)) or np.asarray(hypothesis).dtype.kind == "U"
    if is_written and len(used := constraints(hypothesis, fitted.names).matrix[:, : len(fitted.each)].nonzero()[1]):
        raise InputError(
            f"{fitted.names[used[0]]} is a curve, and has no one value. Give the hypothesis to "
            "curves(contrast=...) or curve_tests(contrast=...)."
        )
