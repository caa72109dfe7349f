"""The size of joint tests, and the coverage of population margins and of clustered fits."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from replicates import QUIET, Record, Setting, column, monte_carlo, percent_range, print_table, record, run
from scipy import special

import ddimm_spark as ddimm

REPLICATES = 1000
NODES, MASSES = special.roots_hermitenorm(60)


def errors(rng: np.random.Generator, size: int, skewed: bool) -> np.ndarray:
    return rng.exponential(size=size) - 1 if skewed else rng.standard_normal(size)


def subjects(rng: np.random.Generator, sizes: np.ndarray, skewed: bool = False) -> pd.DataFrame:
    """With errors `z` of unit variance, a third of which is the subject's own."""
    data = pd.DataFrame({"id": np.repeat(np.arange(len(sizes)), sizes)})
    level = errors(rng, len(sizes), skewed)[data.id]
    return data.assign(
        t=data.groupby("id").cumcount(), z=(level + np.sqrt(2) * errors(rng, len(data), skewed)) / np.sqrt(3)
    )


def joint_test(n: int, levels: int, within: bool, uneven: bool, seed: int) -> Record:
    """Subjects of uneven size have skewed errors too."""
    rng = np.random.default_rng([seed, 0, n])
    data = subjects(rng, np.ceil(rng.lognormal(2.5, 0.8, n)).astype(int) if uneven else np.full(n, 20), skewed=uneven)
    data["g"] = rng.integers(levels, size=len(data)) if within else data.id % levels
    return {"rejects": bool(ddimm.fit("z ~ C(g)", data, **QUIET).term_tests().p_value["C(g)"] < 0.05)}


def joint_test_in_a_survey(seed: int) -> Record:
    rng = np.random.default_rng([seed, 1])
    data = subjects(rng, np.ones(900, dtype=int)).assign(psu=lambda d: d.id % 30, g=rng.integers(10, size=900))
    data = data.assign(stratum=data.psu // 2, y=data.z + 0.3 * rng.standard_normal((30, 10))[data.psu, data.g])
    result = ddimm.fit("y ~ C(g)", data, strata="stratum", psu="psu", **QUIET)
    return {"rejects": bool(result.term_tests().p_value["C(g)"] < 0.05)}


def risks(spread: float) -> list[float]:
    """In the two arms, where the covariate's part of the log odds is normal with this spread."""
    return [float(MASSES @ special.expit(-0.5 + 0.7 * arm + spread * NODES) / MASSES.sum()) for arm in (0, 1)]


def with_risks(rng: np.random.Generator, data: pd.DataFrame, age: np.ndarray) -> pd.DataFrame:
    """`age` is standard normal, and has a strong effect."""
    data = data.assign(age=age[data.id], arm=rng.integers(2, size=len(age))[data.id])
    return data.assign(y=1 * (special.ndtr(data.z) < special.expit(-0.5 + 0.7 * data.arm + 2 * data.age)))


def both_ways(result: ddimm.Result) -> Record:
    found, fixed = (record(result.means("arm", population=way, workers=1), risks(2)) for way in (True, False))
    return found | {"fixed": fixed["covers"]}


def adjusted_risks(seed: int) -> Record:
    rng = np.random.default_rng([seed, 2])
    data = with_risks(rng, subjects(rng, rng.integers(1, 10, 300)), rng.standard_normal(300))
    return both_ways(ddimm.fit("y ~ C(arm) + age", data, family="binomial", **QUIET))


def adjusted_risks_in_a_survey(by_replicates: bool, seed: int) -> Record:
    """15 strata of two PSUs, which differ in age. The old are drawn more often."""
    rng, n = np.random.default_rng([seed, 3]), 30 * 80
    psu = np.arange(n) % 30
    age = 0.5 * rng.standard_normal(30)[psu] + np.sqrt(0.75) * rng.standard_normal(n)
    data, chance = with_risks(rng, subjects(rng, np.ones(n, dtype=int)), age), np.where(age > 0, 0.7, 0.3)
    data = data.assign(psu=psu, stratum=psu // 2, weight=1 / chance)
    design: dict[str, object] = {"strata": "stratum", "psu": "psu"}
    if by_replicates:  # one PSU of one stratum left out at a time
        data = data.assign(**{f"r{h}": data.weight * np.where(psu // 2 == h, 2 * (psu % 2), 1) for h in range(15)})
        design = {"replicate_weights": r"r\d+", "replicate_scale": 1}
    drawn = data[rng.random(n) < chance]
    return both_ways(
        ddimm.fit("y ~ C(arm) + age", drawn, family="binomial", sampling_weights="weight", **design, **QUIET)
    )


def hospitals(count: int, family: str, seed: int) -> Record:
    """Hospitals of uneven size are randomised whole. Gaussian fits have skewed errors."""
    rng = np.random.default_rng([seed, 4, count])
    hospital = np.repeat(np.arange(count), np.maximum(5, rng.lognormal(3.3, 0.8, count).astype(int)))
    data = subjects(rng, rng.integers(1, 6, len(hospital)), skewed=family == "gaussian")
    data = data.assign(hospital=hospital[data.id], arm=hospital[data.id] % 2, x=rng.standard_normal(len(data)))
    z = np.sqrt(0.9) * data.z + np.sqrt(0.1) * errors(rng, count, family == "gaussian")[data.hospital]
    eta = -0.5 + 0.5 * data.arm + 0.3 * data.x
    data["y"] = eta + z if family == "gaussian" else 1 * (special.ndtr(z) < special.expit(eta))
    result = ddimm.fit("y ~ arm + x", data, cluster="hospital", family=family, correlation="exchangeable", **QUIET)
    return record(result, {"arm": 0.5, "x": 0.3})


TESTS: dict[str, Callable[[int], Record]] = {
    "16 subjects, 10 levels within them": partial(joint_test, 16, 10, True, False),
    "40 of uneven size, skewed, 10 levels within": partial(joint_test, 40, 10, True, True),
    "30, 5 levels between them": partial(joint_test, 30, 5, False, False),
    "200, 20 levels between": partial(joint_test, 200, 20, False, False),
    "300 of uneven size, skewed, 4 levels within": partial(joint_test, 300, 4, True, True),
    "3,000, 30 levels between": partial(joint_test, 3000, 30, False, False),
    "15 strata of two PSUs, 10 levels": joint_test_in_a_survey,
}
INTERVALS: dict[str, Callable[[int], Record]] = {
    "adjusted risks, N = 300": adjusted_risks,
    "the same in 15 strata of two PSUs": partial(adjusted_risks_in_a_survey, False),
    "the same by replicate weights": partial(adjusted_risks_in_a_survey, True),
    "12 hospitals, skewed": partial(hospitals, 12, "gaussian"),
    "12 hospitals, binary": partial(hospitals, 12, "binomial"),
    "40 hospitals, binary": partial(hospitals, 40, "binomial"),
}


def main() -> None:
    done = run("questions", {name: Setting(one, REPLICATES) for name, one in (TESTS | INTERVALS).items()}, __doc__)
    rows = [
        [name, monte_carlo(len(done[name])), f"{100 * column(done[name], 'rejects').mean():.1f}"]
        for name in TESTS
        if name in done
    ]
    print_table(["design", "replicates", "rejects, %"], rows)
    rows = []
    for name, found in ((name, done[name]) for name in INTERVALS if name in done):
        fixed = percent_range(column(found, "fixed")) if "fixed" in found[0] else ""
        rows.append([name, monte_carlo(len(found)), percent_range(column(found, "covers")), fixed])
    print_table(["design", "replicates", "coverage, %", "with fixed covariates"], rows)


if __name__ == "__main__":
    main()
