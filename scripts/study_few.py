"""How often a true hypothesis is rejected where few subjects decide an estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from replicates import QUIET, Record, Setting, column, monte_carlo, print_table, run

import ddimm_spark as ddimm

REPLICATES = 1000
LOCATIONS = 200


def noise(rng: np.random.Generator, n: int, m: int) -> pd.DataFrame:
    """Half of the variance of `y` is the subject's own."""
    data = pd.DataFrame({"id": np.repeat(np.arange(n), m), "t": np.tile(np.arange(m), n)})
    return data.assign(y=rng.normal(size=n)[data.id] + rng.normal(size=n * m))


def verdict(p_value: float) -> Record:
    return {"rejects": bool(p_value < 0.05), "tested": bool(np.isfinite(p_value))}


def arm_by_visit(treated: int, seed: int) -> Record:
    data = noise(np.random.default_rng([seed, 0, treated]), treated + 100, 8)
    result = ddimm.fit("y ~ arm * C(t)", data.assign(arm=1 * (data.id < treated)), **QUIET)
    return verdict(result.term_tests().p_value.iloc[-1])


def leads(cohort: int, seed: int) -> Record:
    """Three cohorts are treated in different years, and sixty subjects never are."""
    data = noise(np.random.default_rng([seed, 1, cohort]), 3 * cohort + 60, 10)
    first = np.array([5, 6, 7, 99])[np.minimum(data.id // cohort, 3)]
    data["since"] = np.where(first == 99, -1, data.t - first)
    result = ddimm.fit("y ~ C(since, Treatment(-1)) | id + t", data, **QUIET)
    return verdict(result.wald_test([name for name in result.params.index if "[T.-" in name]).p_value)


def control_states(count: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, 2, count])
    data = noise(rng, 100, 6).assign(state=lambda d: d.id % 20)
    data["y"] += rng.normal(size=(20, 6))[data.state, data.t]
    data["law"] = 1 * ((data.state >= count) & (data.t >= 3))
    return verdict(ddimm.fit("y ~ law | id + t", data, cluster="state", **QUIET).pvalues["law"])


def rare_events(expected: int, seed: int) -> Record:
    """Counts in an exposed group of thirty, which expects so many events, against three hundred. Some have most."""
    rng = np.random.default_rng([seed, 3, expected])
    data = noise(rng, 330, 3).assign(exposed=lambda d: 1 * (d.id < 30))
    data["y"] = rng.poisson(expected / 90 * rng.gamma(0.5, 2, 330)[data.id])
    try:
        return verdict(ddimm.fit("y ~ exposed", data, family="poisson", **QUIET).pvalues["exposed"])
    except ddimm.FitError:  # a group has no event
        return verdict(np.nan)


def skewed_covariate(family: str, seed: int) -> Record:
    """A few subjects have most of the spread of `x`. There are 40 events among 2,000, or counts that are uneven."""
    rng = np.random.default_rng([seed, 9])
    y = 1 * (rng.random(2000) < 0.02) if family == "binomial" else rng.poisson(rng.gamma(0.3, 2 / 0.3, 300))
    data = pd.DataFrame({"id": range(len(y)), "t": 0, "x": rng.lognormal(size=len(y)), "y": y})
    return verdict(ddimm.fit("y ~ x", data, family=family, **QUIET).pvalues["x"])


def margin_of_a_small_level(size: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, 4, size])
    data = noise(rng, size + 100, 4).assign(kind=lambda d: np.where(d.id < size, "rare", "common"))
    data["x"] = rng.normal(size=len(data))
    result = ddimm.fit("y ~ kind * x", data, **QUIET)
    return verdict(result.margins("kind", population=True).pvalues.iloc[0])


def many_blocks(seed: int) -> Record:
    rng = np.random.default_rng([seed, 5])
    data = noise(rng, 12, 12).assign(arm=lambda d: d.id % 2)
    data["age"] = rng.normal(size=12)[data.id]
    return verdict(ddimm.fit("y ~ arm + age", data, blocks="t", per_block="1 + age", **QUIET).pvalues["arm"])


def arm_by_block(treated: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, 8, treated])
    data = noise(rng, treated + 100, 6).assign(arm=lambda d: 1 * (d.id < treated))
    data["x"] = rng.normal(size=len(data))
    result = ddimm.fit("y ~ x + arm", data, blocks=3, per_block="1 + arm", **QUIET)
    return verdict(result.per_block().p_value.iloc[-1])


def map_of_groups(few: int, many: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, 6, few])
    n = few + many
    data = pd.DataFrame({"id": range(n), "x": 1 * (np.arange(n) < few), "y": list(rng.normal(size=(n, LOCATIONS)))})
    return any_discovery(data, "gaussian")


def map_of_lesions(expected: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, 7, expected])
    lesions = 1.0 * (rng.random((300, LOCATIONS)) < expected / 300)
    return any_discovery(pd.DataFrame({"id": range(300), "x": rng.normal(size=300), "y": list(lesions)}), "binomial")


def any_discovery(data: pd.DataFrame, family: str) -> Record:
    fitted = ddimm.fit_map("y ~ x", data, subject="id", family=family, draws=19, workers=1, progress=False)
    return verdict(fitted.table().query("name == 'x'").p_fdr.min())


DESIGNS: dict[str, Callable[[int], Record]] = {
    **{f"arm by 8 visits, {n} against 100": partial(arm_by_visit, n) for n in (5, 9, 20, 50)},
    **{f"an event study's leads, cohorts of {n}": partial(leads, n) for n in (2, 5)},
    **{f"fixed effects, {n} of 20 states untreated": partial(control_states, n) for n in (1, 2)},
    **{f"counts, {n} events expected in the exposed": partial(rare_events, n) for n in (3, 10)},
    "a lognormal covariate, 40 events in 2,000": partial(skewed_covariate, "binomial"),
    "a lognormal covariate, 300 overdispersed counts": partial(skewed_covariate, "poisson"),
    "a population's margin, 4 against 100": partial(margin_of_a_small_level, 4),
    "12 subjects, 12 blocks with their own terms": many_blocks,
    "a per-block term, 3 against 100": partial(arm_by_block, 3),
    **{f"any `p_fdr` in a map, {a} against {b}": partial(map_of_groups, a, b) for a, b in ((4, 36), (8, 52), (30, 30))},
    **{f"any `p_fdr` in a map, {n} lesions a voxel": partial(map_of_lesions, n) for n in (3, 10)},
}


def main() -> None:
    done = run("few", {name: Setting(design, REPLICATES) for name, design in DESIGNS.items()}, __doc__)
    rows = [
        [
            name,
            monte_carlo(len(records)),
            *(f"{100 * column(records, key).mean():.1f}" for key in ("rejects", "tested")),
        ]
        for name, records in done.items()
    ]
    print_table(["design", "replicates", "rejects, %", "has a test, %"], rows)


if __name__ == "__main__":
    main()
