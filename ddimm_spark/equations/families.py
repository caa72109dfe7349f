"""Links and variance functions, chosen by name. A new one is a class here, listed in LINKS or FAMILIES.

A link also needs its name in kernel/structs.py, and its case in kernel/gee.h.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError

_AT_EDGE = 1e-4  # a mean this near the limit of its range has reached it


class Link:
    """The identity, and the base of the other links."""

    name: ClassVar[str] = "identity"
    unitless: ClassVar[bool] = False  # whether the linear predictor has no units, and may take any value
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # beyond them the mean would round to 0 or 1

    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        """The mean and its derivative."""
        return eta, np.ones_like(eta)

    def curvature(self, eta: Array) -> Array:
        """The mean's second derivative."""
        return np.zeros_like(eta)


class Log(Link):
    name = "log"
    unitless = True
    limits = (-300, np.inf)

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(np.clip(eta, *self.limits))
        return mean, mean

    def curvature(self, eta: Array) -> Array:
        return self.inverse(eta)[0]


class Logit(Link):
    name = "logit"
    unitless = True
    limits = (-30, 30)

    def __call__(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(eta, *self.limits))
        complement = 1 / (1 + odds)
        mean = odds * complement
        return mean, mean * complement

    def curvature(self, eta: Array) -> Array:
        mean, slope = self.inverse(eta)
        return slope * (1 - 2 * mean)


class Probit(Link):
    name = "probit"
    unitless = True
    limits = (-7.5, 7.5)

    def __call__(self, mean: Array) -> Array:
        return scipy.special.ndtri(mean)

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        eta = np.clip(eta, *self.limits)
        return scipy.special.ndtr(eta), normal_density(eta)

    def curvature(self, eta: Array) -> Array:
        return -eta * self.inverse(eta)[1]


class CLogLog(Link):
    name = "cloglog"
    unitless = True
    limits = (-30, 3.4)

    def __call__(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        hazard = np.exp(np.clip(eta, *self.limits))
        return -np.expm1(-hazard), hazard * np.exp(-hazard)

    def curvature(self, eta: Array) -> Array:
        return -np.expm1(np.clip(eta, *self.limits)) * self.inverse(eta)[1]


class Inverse(Link):
    name = "inverse"

    def __call__(self, mean: Array) -> Array:
        return 1 / mean

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        mean = 1 / eta
        return mean, -mean * mean

    def curvature(self, eta: Array) -> Array:
        return 2 / eta**3


class Sqrt(Link):
    name = "sqrt"

    def __call__(self, mean: Array) -> Array:
        return np.sqrt(mean)

    def inverse(self, eta: Array) -> tuple[Array, Array]:
        return eta * eta, 2 * eta

    def curvature(self, eta: Array) -> Array:
        return np.full_like(eta, 2)


LINKS = {link.name: link for link in (Link, Log, Logit, Probit, CLogLog, Inverse, Sqrt)}


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


class Family:
    """A variance function with a link. It is not a number at an impossible mean, which makes the solver step back."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    support: ClassVar[str] = "any number"

    def __init__(self, link: str | None = None, alpha: float | None = None) -> None:
        if link is not None and link not in self.links:
            raise InputError(f"--link {link} does not go with the {self.name} family. Use {' or '.join(self.links)}.")
        if alpha is not None and not isinstance(self, NegativeBinomial):
            raise InputError("--alpha belongs to --family negative-binomial. Remove it, or choose that family.")
        self.link = LINKS[link or self.links[0]]()
        self.alpha = alpha

    def polynomial(self, alpha: float) -> tuple[float, float, float]:
        """The variance function's coefficients of 1, the mean and its square."""
        raise NotImplementedError

    def variance(self, mean: Array, alpha: float) -> tuple[Array, Array]:
        """The variance function and its derivative. Without a constant in it, the mean must be positive."""
        constant, linear, quadratic = self.polynomial(alpha)
        variance = constant + mean * (linear + quadratic * mean)
        return variance if constant else np.where(mean > 0, variance, np.nan), linear + 2 * quadratic * mean

    def deviance(self, y: Array, mean: Array, alpha: float) -> Array:
        """Twice the integral of (y − m) / variance(m), from the mean to y."""
        raise NotImplementedError

    def allows(self, y: Array) -> Array:
        return np.ones(len(y), dtype=bool)

    def event_ratios(self, y: Array, mean: Array) -> list[Array]:
        """The events that each response has, over those expected; and the same of its non-events, if they count."""
        return []

    @property
    def can_reach_edge(self) -> bool:
        """Whether the link allows means that the family does not."""
        return False

    def edge(self, mean: Array) -> str | None:
        """Words for means that have reached that edge, if some have."""
        return None

    def start_mean(self, total: float, count: int) -> float:
        """The average outcome, kept off the edge."""
        return total / count

    @property
    def estimates_alpha(self) -> bool:
        return False

    @property
    def is_linear(self) -> bool:
        return self.name == "gaussian" and self.link.name == "identity"


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse")

    def polynomial(self, alpha: float) -> tuple[float, float, float]:
        return 1, 0, 0

    def deviance(self, y: Array, mean: Array, alpha: float) -> Array:
        return (y - mean) ** 2


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    support = "0 or 1 (or a proportion, with the trials as --weights)"

    def polynomial(self, alpha: float) -> tuple[float, float, float]:
        return 0, 1, -1

    def deviance(self, y: Array, mean: Array, alpha: float) -> Array:
        return 2 * (scipy.special.rel_entr(y, mean) + scipy.special.rel_entr(1 - y, 1 - mean))

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def event_ratios(self, y: Array, mean: Array) -> list[Array]:
        return [y / mean, (1 - y) / (1 - mean)]

    @property
    def can_reach_edge(self) -> bool:
        return self.link.name in ("log", "identity")

    def edge(self, mean: Array) -> str | None:
        remedy = "--family poisson, which gives risk ratios"
        if self.link.name == "identity":
            remedy = "--family gaussian, which gives risk differences"
        if mean.max() > 1 - _AT_EDGE:
            limit = 1
        elif self.link.name == "identity" and mean.min() < _AT_EDGE * mean.mean():
            limit = 0
        else:
            return None
        return f"the fitted risk reaches {limit}, which --link {self.link.name} cannot pass. Use {remedy} too."

    def start_mean(self, total: float, count: int) -> float:
        return (total + 0.5) / (count + 1)


class Poisson(Family):
    name = "poisson"
    links = ("log", "identity", "sqrt")
    support = "zero or more"

    def polynomial(self, alpha: float) -> tuple[float, float, float]:
        return 0, 1, 0

    def deviance(self, y: Array, mean: Array, alpha: float) -> Array:
        return 2 * scipy.special.kl_div(y, mean)

    def allows(self, y: Array) -> Array:
        return y >= 0

    def event_ratios(self, y: Array, mean: Array) -> list[Array]:
        return [y / mean]

    @property
    def can_reach_edge(self) -> bool:
        return self.link.name == "identity"

    def edge(self, mean: Array) -> str | None:
        if mean.min() >= _AT_EDGE * mean.mean():
            return None
        return "a fitted count reaches 0, which --link identity cannot pass. Use --link log, or --family gaussian."

    def start_mean(self, total: float, count: int) -> float:
        return (total or 0.5) / count


class NegativeBinomial(Poisson):
    name = "negative-binomial"

    def polynomial(self, alpha: float) -> tuple[float, float, float]:
        return 0, 1, alpha

    def deviance(self, y: Array, mean: Array, alpha: float) -> Array:
        if alpha == 0:
            return super().deviance(y, mean, alpha)
        return 2 * (scipy.special.rel_entr(y, mean) - (y + 1 / alpha) * (np.log1p(alpha * y) - np.log1p(alpha * mean)))

    @property
    def estimates_alpha(self) -> bool:
        return self.alpha is None


class Gamma(Family):
    name = "gamma"
    links = ("inverse", "log", "identity")
    support = "above zero"

    def polynomial(self, alpha: float) -> tuple[float, float, float]:
        return 0, 0, 1

    def deviance(self, y: Array, mean: Array, alpha: float) -> Array:
        return 2 * (y / mean - 1 - np.log(y / mean))

    def allows(self, y: Array) -> Array:
        return y > 0


class Ordinal(Family):
    """Ordered categories. The link's inverse is the distribution function F in P(Y ≤ k) = F(τₖ − xβ)."""

    name = "ordinal"
    links = ("logit", "probit")

    def start_mean(self, total: float, count: int) -> float:
        return 0.5

    def between(self, low: Array, high: Array) -> Array:
        """F(high) − F(low), taken in the lower tail, where F is accurate."""
        below = scipy.special.expit if self.link.name == "logit" else scipy.special.ndtr
        sign = np.where(low > 0, -1, 1)
        return sign * (below(sign * high) - below(sign * low))

    def density(self, z: Array) -> tuple[Array, Array]:
        """F's derivative, and the derivative of its logarithm. Both are finite at infinity."""
        if self.link.name == "logit":
            return scipy.special.expit(z) * scipy.special.expit(-z), -np.tanh(z / 2)
        return normal_density(z), np.where(np.isinf(z), 0, -z)


FAMILIES: dict[str, type[Family]] = {f.name: f for f in (Gaussian, Binomial, Poisson, Gamma, NegativeBinomial, Ordinal)}
