"""Coverage under estimated weights. Each weight model is right, and each outcome model leaves out the confounders."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from replicates import QUIET, Record, Setting, column, monte_carlo, percent_range, print_table, record, run
from scipy import special, stats

import ddimm_spark as ddimm
from ddimm_spark.arrays import Array

N, VISITS, YEARS = 1500, 4, 6
COVARIATES: dict[str, Any] = {"normal": stats.norm(), "skewed": stats.gamma(2, -np.sqrt(2), 1 / np.sqrt(2))}
PROPENSITY = "drug ~ age + sex"


def chance_of_drug(age: Array, sex: Array) -> Array:
    return special.expit(-0.3 + 0.5 * age + 0.5 * sex)


def people(kind: str, rng: np.random.Generator) -> pd.DataFrame:
    age, sex = COVARIATES[kind].rvs(N, random_state=rng), rng.integers(2, size=N)
    return pd.DataFrame(
        {"id": range(N), "age": age, "sex": sex, "drug": 1 * (rng.random(N) < chance_of_drug(age, sex))}
    )


@cache
def population(kind: str) -> tuple[Array, Array]:
    """Give age and sex on a grid so fine that its means are the population's."""
    ages = COVARIATES[kind].ppf((np.arange(200_000) + 0.5) / 200_000)
    return np.tile(ages, 2), np.repeat([0, 1], len(ages))


def treatment(estimand: str, kind: str, seed: int) -> Record:
    """The drug's effect grows with age, so the estimands differ."""
    rng = np.random.default_rng([seed, 0])
    data = people(kind, rng).merge(pd.Series(range(VISITS), name="t"), "cross")
    noise = rng.standard_normal(N)[data.id] + rng.standard_normal(len(data))
    data["y"] = data.age + 0.5 * data.sex + data.drug * (1 + 0.5 * data.age) + noise
    age, sex = population(kind)
    e = chance_of_drug(age, sex)
    truth = np.average(1 + 0.5 * age, weights={"ate": np.ones(len(e)), "att": e, "overlap": e * (1 - e)}[estimand])
    return record(ddimm.fit("y ~ drug", data, propensity=PROPENSITY, estimand=estimand, **QUIET), {"drug": truth})


def dropout(kind: str, seed: int) -> Record:
    """In a trial, those whose last outcome was high leave more often. About half stay to the end."""
    rng = np.random.default_rng([seed, 1])
    data = people(kind, rng).assign(drug=np.arange(N) % 2).merge(pd.Series(range(VISITS), name="t"), "cross")
    data["y"] = 0.7 * data.age + data.t * (0.1 - 0.2 * data.drug) + 0.7 * rng.standard_normal(len(data))
    leaves = rng.random(len(data)) > special.expit(1.4 - 0.5 * data.y + 0.3 * data.drug)
    is_seen = leaves.groupby(data.id).cumsum() - leaves == 0
    result = ddimm.fit("y ~ drug * t", data[is_seen], dropout="y + drug", **QUIET)
    return record(result, {"Intercept": 0, "drug": 0, "t": 0.1, "drug:t": -0.2})


def risks(kind: str, seed: int) -> Record:
    """Both kinds of weight, for each arm's risk by six years and for their difference. The old leave more often."""

    def hazard(age: Any, sex: Any, drug: Any) -> Array:
        return special.expit(-2.6 + 0.6 * age + 0.3 * sex - 0.5 * drug)

    rng = np.random.default_rng([seed, 2])
    data = people(kind, rng)
    death = rng.geometric(hazard(data.age, data.sex, data.drug))
    end = np.minimum(rng.geometric(special.expit(-2.6 + 0.4 * data.age - 0.3 * data.drug)), YEARS)
    data = data.assign(t=np.minimum(death, end), died=1 * (death <= end))
    weights = {"propensity": PROPENSITY, "dropout": "age + drug"}
    result = ddimm.fit("Surv(t, died) ~ drug * C(t)", data, interval=1, **weights, **QUIET)
    truth = [np.mean(1 - (1 - hazard(*population(kind), drug)) ** YEARS) for drug in (0, 1)]
    means = result.means("drug", at={"t": [YEARS]}, workers=1)
    return {"risk": record(means, truth), "difference": record(means.contrast([-1, 1]), [truth[1] - truth[0]])}


def main() -> None:
    designs: dict[str, Callable[[str, int], Record]] = {
        **{f"`{estimand}`": partial(treatment, estimand) for estimand in ("ate", "att", "overlap")},
        "dropout": dropout,
        "six years": risks,
    }
    settings = {
        f"{name}, {kind}": Setting(partial(design, kind), 1000)
        for name, design in designs.items()
        for kind in COVARIATES
    }
    rows = []
    for name, records in run("weights", settings, __doc__).items():
        for part in ("risk", "difference") if "risk" in records[0] else ("",):
            own = [one[part] for one in records] if part else records
            errors = column(own, "error")
            spread = errors.std(axis=0, ddof=1)
            width = column(own, "half_width").mean(axis=0) / (1.96 * spread)
            figures = [f"{width.max():.2f}", f"{np.abs(errors.mean(axis=0) / spread).max():.2f}"]
            title = f"{part} by {name}" if part else name
            rows.append([title, monte_carlo(len(own)), percent_range(column(own, "covers")), *figures])
    print_table(["estimate, covariate", "replicates", "coverage, %", "width", "bias"], rows)


if __name__ == "__main__":
    main()
