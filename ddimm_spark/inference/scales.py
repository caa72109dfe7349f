"""The scale on which an estimate's interval is symmetric, and which keeps it within what the estimate can be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.families import LINKS, Link


class Scale(NamedTuple):
    link_name: str
    low: float = -np.inf
    high: float = np.inf
    of_ratios: bool = False  # they are contrasted and tested as logarithms too

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]()

    def allows(self, values: Array) -> bool:
        return not ((values <= self.low) | (values >= self.high)).any()

    @np.errstate(all="ignore")
    def standardised(self, values: Array, estimate: Array, error: Array) -> Array:
        """How many standard errors the values lie from the estimate, on this scale."""
        centre = self.link(estimate)
        return (self.link(np.clip(values, self.low, self.high)) - centre) * self.link.inverse(centre)[1] / error

    @np.errstate(all="ignore")
    def moved(self, estimate: Array, error: Array, count: Array) -> Array:
        """Give the value that lies this count of standard errors from the estimate."""
        centre = self.link(estimate)
        return self.link.inverse(centre + count * error / self.link.inverse(centre)[1])[0]


PLAIN = Scale("identity")
RISKS = Scale("logit", 0, 1)
COUNTS = Scale("log", 0)
RATIOS = Scale("log", 0, of_ratios=True)


def of_means(family: str, means: Array) -> Scale:
    scale = RISKS if family in ("binomial", "ordinal") else PLAIN if family == "gaussian" else COUNTS
    return scale if scale.allows(means) else PLAIN
