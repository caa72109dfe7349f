"""Coverage for a risk difference, a stratified two-stage sample and an ordinal model."""

import numpy as np
import pandas as pd
from replicates import QUIET, Record, Setting, column, monte_carlo, percent_range, print_table, record, run
from scipy import special

import ddimm_spark as ddimm

STRATA, PSUS, PEOPLE, VISITS = 15, 2, 30, 4
THRESHOLDS = np.array([-1.0, 0.5, 2.5])


def visits(rng: np.random.Generator, n: int, m: int) -> pd.DataFrame:
    """With standard normal errors `z` whose correlation within a subject is a half."""
    data = pd.DataFrame({"id": np.repeat(np.arange(n), m), "t": np.tile(np.arange(m), n)})
    data["arm"], data["age"] = data.id % 2, rng.standard_normal(n)[data.id]
    data["x"] = rng.standard_normal(n * m)
    return data.assign(z=np.sqrt(0.5) * (rng.standard_normal(n)[data.id] + rng.standard_normal(n * m)))


def risk_difference(seed: int) -> Record:
    """The truth is that for the sample's own covariates, which are taken as fixed."""
    data = visits(np.random.default_rng([seed, 0]), 200, 6)

    def risk(arm: int | pd.Series) -> pd.Series:
        return special.expit(-0.5 + 0.6 * data.age + 0.4 * data.x + arm * (0.7 - 0.5 * data.age))

    data["y"] = special.ndtr(data.z) < risk(data.arm)
    result = ddimm.fit("y ~ C(arm) * age + x", data, family="binomial", correlation="exchangeable", **QUIET)
    return record(result.margins("arm", workers=1), [risk(1).mean() - risk(0).mean()])


def two_stage_sample(seed: int) -> Record:
    """PSUs differ in level and slope. People with high outcomes are drawn less often, so weights matter."""
    rng, n = np.random.default_rng([seed, 1]), STRATA * PSUS * PEOPLE * 2
    data = visits(rng, n, VISITS)
    unit = data.id // (2 * PEOPLE)
    level, slope = 0.3 * rng.standard_normal((2, STRATA * PSUS))[:, unit]
    data["y"] = 0.3 + level + (0.6 + slope) * data.age + 0.8 * data.x + data.z
    chance = np.where(data.groupby("id").z.transform("mean") > 0, 0.3, 0.7)
    data = data.assign(stratum=unit // PSUS, psu=unit % PSUS, weight=1 / chance)[rng.random(n)[data.id] < chance]
    result = ddimm.fit("y ~ age + x", data, sampling_weights="weight", strata="stratum", psu="psu", **QUIET)
    return record(result, [0.3, 0.6, 0.8])


def ordinal(seed: int) -> Record:
    """About one response in eight is in the top category."""
    data = visits(np.random.default_rng([seed, 2]), 600, 6)
    data["y"] = np.digitize(0.5 * data.arm + 0.3 * data.x + special.logit(special.ndtr(data.z)), THRESHOLDS)
    result = ddimm.fit("y ~ arm + x", data, family="ordinal", blocks=3, groups=4, **QUIET)
    assert result.thresholds is not None and result.proportional_odds is not None
    slopes, thresholds = record(result, [0.5, 0.3]), record(result.thresholds, THRESHOLDS)
    joined = {key: slopes[key] + thresholds[key] for key in ("error", "half_width", "covers")}
    return slopes | joined | {"odds_rejected": result.proportional_odds.p_value < 0.05}


def main() -> None:
    designs = {"risk difference": risk_difference, "two-stage sample": two_stage_sample, "ordinal": ordinal}
    done = run("effects", {name: Setting(replicate, 1000) for name, replicate in designs.items()}, __doc__)
    rows = []
    for name, found in done.items():
        width = column(found, "half_width").mean(axis=0) / (1.96 * column(found, "error").std(axis=0, ddof=1))
        rows.append([name, monte_carlo(len(found)), percent_range(column(found, "covers")), f"{width.max():.2f}"])
    print_table(["design", "replicates", "coverage, %", "width"], rows)
    if found := done.get("ordinal", []):
        odds, fit_test = (100 * column(found, key).mean() for key in ("odds_rejected", "rejects"))
        print(f"Ordinal: the test of proportional odds rejects {odds:.1f}%, and the fit test {fit_test:.1f}%.")


if __name__ == "__main__":
    main()
