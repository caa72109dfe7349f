"""A map's two tables: of its estimates, and of its terms' tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.distributions import t_below, t_quantile, wald_p_values
from ddimm_spark.maps.asking import Asked
from ddimm_spark.maps.draws import family_wise
from ddimm_spark.maps.fitting import AtLocations


class FamilyWise(NamedTuple):
    """The p-values of the draws, by hypothesis and location."""

    by_largest: Array
    by_tfce: Array | None

    @classmethod
    def of(cls, observed: Array, largest: Array, by_tfce: Array | None) -> FamilyWise:
        """Each is the larger of the two kinds'. A kind that does not apply has no observed statistic."""
        sizes = np.nan_to_num(observed, nan=np.inf).transpose(1, 2, 0)
        kinds = [list(map(family_wise, own, drawn)) for own, drawn in zip(sizes, largest, strict=True)]
        return cls(np.max(kinds, axis=1), by_tfce)

    def columns(self, p_value: Array, names: list[str], tested: Mapping[str, int]) -> dict[str, Array]:
        """Give the corrected p-values by name and location. `p_fwe` is never below a location's own."""
        p_fdr, p_fwe, p_tfce = np.full((3, *p_value.shape), np.nan)
        for at, (name, own) in enumerate(zip(names, p_value, strict=True)):
            if (known := np.isfinite(own)).any():
                p_fdr[at, known] = scipy.stats.false_discovery_control(own[known])
            if name in tested:
                p_fwe[at] = np.maximum(own, self.by_largest[tested[name]])
                if self.by_tfce is not None:
                    p_tfce[at, known] = self.by_tfce[tested[name], known]
        return {"p_fdr": p_fdr, "p_fwe": p_fwe} | ({} if self.by_tfce is None else {"p_tfce": p_tfce})


def of_estimates(
    asked: Asked, each: AtLocations, drawn: FamilyWise, locations: list[Any], level: float
) -> pd.DataFrame:
    names = list(asked.estimates)
    estimate, error, df = each.figures.transpose(1, 2, 0)
    reach = t_quantile((1 + level) / 2, df) * error
    p_value = 2 * t_below(-np.abs(estimate / error), df)
    figures = {"estimate": estimate, "std_error": error, "ci_low": estimate - reach, "ci_high": estimate + reach}
    figures |= {"p_value": p_value} | drawn.columns(p_value, names, asked.tested) | {"t": estimate / error}
    return _table(names, locations, figures)


def of_terms(asked: Asked, each: AtLocations, drawn: FamilyWise, locations: list[Any]) -> pd.DataFrame:
    names = list(asked.terms)
    statistic, nu = each.tests.transpose(1, 2, 0)
    q = np.array([len(asked.hypotheses[at]) for at in asked.terms.values()], dtype=int)[:, None]
    p_value = wald_p_values(statistic * (1 - (q - 1) / nu), q, nu - q + 1)
    figures = {"statistic": statistic, "df": np.broadcast_to(q, nu.shape), "p_value": p_value}
    return _table(names, locations, figures | drawn.columns(p_value, names, asked.terms))


def _table(names: list[str], locations: list[Any], figures: Mapping[str, Array]) -> pd.DataFrame:
    keys = pd.MultiIndex.from_product([names, locations], names=["name", "location"]).to_frame(index=False)
    return keys.assign(**{name: values.ravel() for name, values in figures.items()})
