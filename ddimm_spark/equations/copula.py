"""Probabilities of pairs of discrete outcomes under a Gaussian copula, with their scores."""

from __future__ import annotations

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.families import Family, normal_density

LEAST_ALPHA = 1e-6

_FAR = 9.0  # stands for infinity on the normal scale
_NOT_ZERO = 1e-30  # Owen's formula divides by both limits
_LEAST_PROBABILITY = 1e-16
_FLOOR = 1e-10  # of a pair's probability, relative to its margins'


def bivariate_normal(h: Array, k: Array, r: Array) -> Array:
    """P(X <= h, Y <= k) for standard normals with correlation r, by Owen's T function."""
    h, k = (np.where(np.abs(z) < _NOT_ZERO, _NOT_ZERO, z) for z in (h, k))
    root = np.sqrt(1 - r * r)
    special = scipy.special
    wedges = special.owens_t(h, (k - r * h) / (h * root)) + special.owens_t(k, (h - r * k) / (k * root))
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges


class Margins:
    """Each response as an interval of a latent normal.

    Intervals in the upper half are mirrored, so that probabilities are differences of small
    numbers and a binary pair needs one corner only.
    """

    def __init__(self, chunk: Cell, family: Family, params: Array) -> None:
        rows = chunk.design.written_out()
        mean, gradient = family.link.inverse(chunk.predictor(params[: len(rows)]))
        alpha = params[-1] if family.estimates_alpha else family.alpha
        y = np.stack([chunk.y - 1, chunk.y])
        below, above, slope = _distribution(family.name, y, mean, alpha)
        change = (slope * gradient)[:, None] * rows
        if alpha is not None and family.estimates_alpha:
            step = 1e-4 * alpha + 0.9 * LEAST_ALPHA  # a central difference, which must not pass zero
            up, down = (_distribution(family.name, y, mean, alpha + sign * step) for sign in (1, -1))
            by_alpha = np.where(below < 0.5, up[0] - down[0], down[1] - up[1]) / (2 * step)
            change = np.concatenate([change, by_alpha[:, None]], axis=1)
        mirrored = (chunk.y == 1) if family.name == "binomial" else (below[0] > above[1])
        self.sign = np.where(mirrored, -1.0, 1.0)
        self.mass = np.where(mirrored, above[::-1], below)  # P(latent <= each end of the interval)
        self.ends = np.clip(scipy.special.ndtri(self.mass), -_FAR, _FAR)
        self.change = np.where(mirrored, -change[::-1], change)  # the derivatives of `mass`


def _distribution(family: str, y: Array, mean: Array, alpha: float | None) -> tuple[Array, Array, Array]:
    """P(Y <= y), P(Y > y) and the former's derivative in the mean."""
    special = scipy.special
    count = np.maximum(y, 0)
    if family == "binomial":
        mean = np.where((mean > 0) & (mean < 1), mean, np.nan)
        below = np.where(y == 0, 1 - mean, 1.0)
        above = np.where(y == 0, mean, 0.0)
        slope = np.where(y == 0, -1.0, 0.0)
    elif alpha is None:
        below = special.pdtr(count, mean)
        above = special.pdtrc(count, mean)
        slope = -np.exp(count * np.log(mean) - mean - special.gammaln(count + 1))
    else:
        size, odds = 1 / alpha, alpha * mean
        below = special.betainc(size, count + 1, 1 / (1 + odds))
        above = special.betainc(count + 1, size, odds / (1 + odds))
        slope = -alpha * np.exp(
            count * np.log(odds) - (size + count + 1) * np.log1p(odds) - special.betaln(size, count + 1)
        )
    possible = np.where(y < 0, 0.0, 1.0)  # a factor, so that an impossible mean stays not a number
    return below * possible, np.where(y < 0, 1.0, above), slope * possible


def pair_terms(margins: Margins, s: Array, t: Array, r: Array) -> tuple[float, Array]:
    """The pairs' total log probability, and each pair's scores: for the margins' parameters, then for r.

    A pair's probability is that of a rectangle: the distribution function at its four corners, with signs.
    """
    sign = margins.sign[s] * margins.sign[t]
    r = r * sign
    root = np.sqrt(1 - r * r)
    probability, by_r = np.zeros(len(s)), np.zeros(len(s))
    by_s, by_t = np.zeros((2, len(s))), np.zeros((2, len(s)))
    for i, j in np.ndindex(2, 2):
        h, k = margins.ends[i, s], margins.ends[j, t]
        live = np.flatnonzero(~((h <= -_FAR) | (k <= -_FAR))) if i + j < 2 else np.arange(len(s))
        h = h[live]
        k = k[live]
        c = r[live]
        d = root[live]
        weight = (-1) ** (i + j)
        given_h = (k - c * h) / d
        probability[live] += weight * bivariate_normal(h, k, c)
        by_s[i, live] += weight * scipy.special.ndtr(given_h)
        by_t[j, live] += weight * scipy.special.ndtr((h - c * k) / d)
        by_r[live] += weight * normal_density(h) * normal_density(given_h) / d
    # Rounding swamps the probability of a wildly discordant pair. A floor makes its pull fade instead.
    floor = _FLOOR * (margins.mass[1, s] + margins.mass[1, t]) + _LEAST_PROBABILITY
    probability = np.maximum(probability, 0) + floor
    by_s[1] += _FLOOR
    by_t[1] += _FLOOR
    change = (by_s[:, None] * margins.change[..., s] + by_t[:, None] * margins.change[..., t]).sum(axis=0)
    return float(np.log(probability).sum()), np.vstack([change, by_r * sign]) / probability
