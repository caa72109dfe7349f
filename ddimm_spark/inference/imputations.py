"""Rubin's rules, for the same estimates from m imputations of the missing values.

covariance = W + (1 + 1/m) B        W is the mean of their covariances, and B the covariance between them
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.gmm.distributions import Test, wald
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.inference.estimate import Inference

_FEW = 4  # q (m − 1), up to which Li, Raghunathan and Rubin have another formula


@dataclass(frozen=True)
class Imputed(Inference):
    """Estimates that are pooled over imputations. A contrast is taken in each, and then pooled."""

    imputations: Sequence[Inference] = ()

    @classmethod
    def of(cls, imputations: Sequence[Inference]) -> Imputed:
        within, between = _within_and_between(imputations)
        total = within + between
        missing = between.diagonal() / np.maximum(total.diagonal(), TINY)  # the share of the variance
        of_imputing = (len(imputations) - 1) / np.maximum(missing**2, TINY)
        df = _barnard_rubin(of_imputing, np.mean([one.df for one in imputations], axis=0), missing)
        return cls(
            np.mean([one.theta for one in imputations], axis=0),
            total,
            np.nan_to_num(df, posinf=np.inf),
            imputations=imputations,
        )

    def contrast(self, matrix: Array, values: Array | float = 0.0) -> Inference:
        return Imputed.of([one.contrast(matrix, values) for one in self.imputations])

    def joint_test(self) -> Test:
        """Test as Li, Raghunathan and Rubin (1991) do. B has too few degrees of freedom, so it counts as r W."""
        within, between = _within_and_between(self.imputations)
        if np.isnan(within).any():
            return super().joint_test()
        whitener = Whitener(within)
        white = whitener(self.theta)
        q = len(whitener.kept)
        if q <= 1:
            return super().joint_test()
        r = max(float(np.trace(whitener(whitener(between).T))) / q, TINY**0.25)
        t = q * (len(self.imputations) - 1)
        of_imputing = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > _FEW else t * (1 + 1 / q) * (1 + 1 / r) ** 2 / 2
        statistic = float(white @ white) / (1 + r)
        complete = float(np.mean([one.joint_df(Whitener(one.covariance))[1] for one in self.imputations]))
        if not complete > q - 1:
            return Test(statistic, q, np.nan)
        denominator = float(_barnard_rubin(of_imputing, complete - q + 1, r / (1 + r)))
        return Test(statistic, q, wald(statistic * (1 - (q - 1) / complete), q, denominator).p_value)


def _within_and_between(imputations: Sequence[Inference]) -> tuple[Array, Array]:
    """W, and (1 + 1/m) B."""
    m = len(imputations)
    estimates = np.array([one.theta for one in imputations])
    between = np.atleast_2d(np.cov(estimates, rowvar=False))
    return np.mean([one.covariance for one in imputations], axis=0), (1 + 1 / m) * between


def _barnard_rubin(of_imputing: Array | float, complete: Array | float, missing: Array | float) -> Array:
    """Give Barnard and Rubin's (1999) degrees of freedom, which never exceed those of complete data."""
    per_observed = (1 + 2 / (complete + 1)) / complete / (1 - missing)
    return np.asarray(1 / (1 / of_imputing + per_observed))
