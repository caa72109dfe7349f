"""Reference distributions. Infinite degrees of freedom give the large-sample ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ddimm_spark.arrays import Array


@dataclass(frozen=True)
class Test:
    """A statistic on the chi-squared scale. With the small-sample correction, the p-value comes from F."""

    __test__ = False  # not for pytest to collect

    statistic: float
    df: int
    p_value: float


def t_below(x: Array | float, df: Array | float) -> Array:
    return np.where(np.isinf(df), scipy.special.ndtr(x), scipy.special.stdtr(df, x))


def t_quantile(level: Array | float, df: Array | float) -> Array:
    return np.where(np.isinf(df), scipy.special.ndtri(level), scipy.special.stdtrit(df, level))


def wald_p_values(statistic: Array | float, df: Array | int, denominator: Array | float) -> Array:
    by_f = scipy.special.fdtrc(df, denominator, statistic / df)
    return np.where(np.isinf(denominator), scipy.special.chdtrc(df, statistic), by_f)


def wald(statistic: float, df: int, denominator: float) -> Test:
    return Test(float(statistic), int(df), float(wald_p_values(statistic, df, denominator)))


def difference(narrow: tuple[float, int], wide: tuple[float, int], sample: tuple[int, int] | None) -> Test | None:
    """Test one GMM objective (value, df) against a less restricted one with the same weights.

    `sample` is (subjects, means that the scores were centred on) for Hotelling's and Rao's F, which allow for V being
    estimated. The fit test is the case where the wider model is (0, 0).
    """
    (narrow_value, narrow_df), (wide_value, wide_df) = narrow, wide
    statistic = max(narrow_value - wide_value, 0.0)
    df = narrow_df - wide_df
    if df <= 0:
        return None
    if sample is None:
        return wald(statistic, df, np.inf)
    subjects, centres = sample
    denominator = subjects - centres - narrow_df + 1
    return Test(statistic, df, wald(statistic * denominator / (subjects + wide_value), df, denominator).p_value)
