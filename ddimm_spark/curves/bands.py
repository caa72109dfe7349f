"""Statements about a whole curve: a simultaneous band, and a test that agrees with it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.curves.gaussian import Maximum
from ddimm_spark.curves.resampling import Resampled
from ddimm_spark.gmm.distributions import t_below, t_quantile
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.scales import PLAIN, Scale
from ddimm_spark.plan.curves import Curves

_TIMES_AN_INTERVAL = 10  # of the splines, at which a band must hold, and a test looks
_RESAMPLED = slice(None, None, 2)  # of those
_AT_ONCE = 500
_WIDEST = 20  # standard errors, beyond which a band says nothing. Three degrees of freedom give about ten.
_NO_VARIANCE = 1e-12  # beside the largest


def grid(curves: Curves) -> Array:
    """The times that stand for the whole of a curve. They lie where there are data, in order round any cycle."""
    ends = curves.gaps[np.isfinite(curves.gaps)]
    ticks = np.concatenate([curves.splines.subdivided(_TIMES_AN_INTERVAL), curves.splines.folded(ends)])
    return np.unique(ticks[curves.has_data(ticks)])


class Pointwise(NamedTuple):
    estimate: Array
    error: Array
    df: Array

    @classmethod
    def of(cls, curve: Inference, basis: Array) -> Pointwise:
        """Evaluate a curve at the rows of a `basis`. A time is unknown if any spline that reaches it is."""
        figures = np.full((3, len(basis)), np.nan)
        known = np.flatnonzero(~(basis[:, np.isnan(curve.theta)] != 0).any(axis=1))
        for rows in np.split(known, range(_AT_ONCE, len(known), _AT_ONCE)) if len(known) else []:
            values = curve.contrast(basis[rows])
            figures[:, rows] = values.theta, np.sqrt(np.abs(values.covariance.diagonal())), values.df
        return cls(*figures)


@dataclass
class Band:
    """The band of the curve `rows @ estimate`, where there is a row for each time of the `grid`.

    `shares` gives each subject's share of the information at some times. It is None unless all influences are kept.
    """

    name: str
    estimate: Inference
    rows: Array
    grid: Array
    curves: Curves
    shares: Callable[[slice], Array] | None
    has_warned: bool = False

    @cached_property
    def _gaussian(self) -> Maximum:
        return Maximum(self.estimate.sandwich, self.rows)

    @cached_property
    def _resampled(self) -> Resampled | None:
        if self.shares is None or self.estimate.influences is None:
            return None
        return Resampled(np.nan_to_num(self.estimate.influences) @ self.rows[_RESAMPLED].T, self.shares(_RESAMPLED))

    def _spread(self, resampled: Resampled, ticks: Array) -> Array:
        return np.interp(self.curves.splines.folded(ticks), self.grid[_RESAMPLED], resampled.spread)

    def table(self, curve: Pointwise, ticks: Array, level: float, scale: Scale = PLAIN) -> pd.DataFrame:
        """Give the interval and the band for the curve's values at these times. Nothing is said without data."""
        interval = t_quantile((1 + level) / 2, curve.df)
        band = np.maximum(-t_quantile(self._gaussian.pointwise_tail(level), curve.df), interval)
        if (resampled := self._resampled) is not None:
            band = np.maximum(band, resampled.critical(level) * self._spread(resampled, ticks))
        band = np.where(band > _WIDEST, np.nan, band)
        has_data = self.curves.has_data(ticks)
        self._warn_if_left_out((np.isnan(band) & np.isfinite(curve.estimate))[has_data])
        reaches = {"ci_low": -interval, "ci_high": interval, "band_low": -band, "band_high": band}
        limits = {name: scale.moved(curve.estimate, curve.error, reach) for name, reach in reaches.items()}
        table = pd.DataFrame({"estimate": curve.estimate, "std_error": curve.error, **limits})
        table.loc[~has_data] = np.nan
        return table

    def _warn_if_left_out(self, is_left_out: Array) -> None:
        if is_left_out.any() and not self.has_warned:
            self.has_warned = True
            logging.getLogger("ddimm_spark").warning(
                "ddimm: The band for %s is left out at %s times: so few subjects decide the curve there that it would "
                "be over %d standard errors wide. Merge rare levels, or use a smaller --curve-df.",
                self.name,
                "all" if is_left_out.all() else "some",
                _WIDEST,
            )

    def test(self) -> tuple[float, float]:
        """Test that the curve is zero. Give the largest |t|, and the least 1 − level whose band leaves out zero."""
        curve = Pointwise.of(self.estimate, self.rows)
        varies = curve.error > _NO_VARIANCE * np.nanmax(curve.error, initial=0)
        if np.isnan(curve.estimate).any() or not varies.any():
            return np.nan, np.nan
        t = np.abs(curve.estimate[varies]) / curve.error[varies]
        p_values = np.array([self._gaussian.above(z) for z in -scipy.special.ndtri(t_below(-t, curve.df[varies]))])
        if (resampled := self._resampled) is not None:
            spread = np.maximum(self._spread(resampled, self.grid[varies]), TINY)
            p_values = np.maximum(p_values, resampled.above(t / spread))
        return float(t.max()), float(p_values.min())
