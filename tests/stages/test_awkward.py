"""Small, awkward data under random options: a fit or a refusal, and the same one however the work is done."""

import numpy as np
import pandas as pd
import pytest
from support import fit, write

import ddimm_spark as ddimm
from ddimm_spark.engines import choice

MODELS = [
    {},
    {"correlation": "ar1"},
    {"correlation": "exchangeable"},
    {"family": "binomial"},
    {"family": "binomial", "correlation": "ar1"},
    {"family": "poisson", "correlation": "exchangeable"},
    {"family": "negative-binomial"},
    {"family": "ordinal"},
    {"model": "huber"},
    {"model": "qif", "correlation": "ar1"},
    {"model": "likelihood", "correlation": "ar1"},
]
TERMS = ["x", "x + arm", "x * arm", "x + kind", "arm + C(t)", "bs(x, df=4) + arm", "x | id", "x + kind | id + t"]
FURTHER = [
    {"cluster": "clinic"},
    {"weights": "w"},
    {"offset": "o"},
    {"subset": "x < 3"},
    {"sampling_weights": "sw"},
    {"strata": "stratum", "psu": "clinic"},
    {"blocks": 2},
    {"blocks": 3, "per_block": "1"},
    {"curves": "1", "curve_df": 4},
    {"small_sample": False},
]


def awkward(rng, family):
    """Uneven subjects, a skewed covariate, a small arm, a rare level, rare events and missing values."""
    n = rng.integers(12, 150)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 8), "t": np.tile(np.arange(8), n)})
    data = data[rng.random(len(data)) < rng.uniform(0.2, 1, n)[data.id]]
    m = len(data)
    data = data.assign(
        x=rng.lognormal(0, 0.7, m),
        arm=np.where(data.id % rng.integers(2, 9) == 0, "drug", "none"),
        kind=rng.choice(list("abc"), m, p=[0.03, 0.47, 0.5]),
        clinic=data.id // 3,
        stratum=data.id // 3 % 2,
        w=rng.choice([0, 0.5, 1, 4], m, p=[0.05, 0.3, 0.6, 0.05]),
        sw=rng.uniform(1, 9, n)[data.id],
        o=rng.uniform(0, 0.5, m),
    )
    level = rng.exponential(size=n)[data.id] + 0.2 * data.x
    y = {
        "gaussian": level + rng.lognormal(size=m),
        "binomial": 1.0 * (rng.random(m) < 0.12 * level),
        "ordinal": np.digitize(level + rng.logistic(size=m), [1, 2.5]),
    }.get(family, rng.poisson(0.4 * level))
    return data.assign(y=np.where(rng.random(m) < 0.04, np.nan, y))


def outcome(data, formula, options):
    try:
        result = fit(data, formula, **options)
    except ddimm.InputError:
        return None
    result.summary()
    result.to_json()
    return result.table().assign(df=result.df)


@pytest.mark.parametrize("seed", range(60))
def test_order_layout_kernel_and_memory_change_nothing(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    options, formula = dict(MODELS[rng.integers(len(MODELS))]), f"y ~ {rng.choice(TERMS)}"
    if "|" in formula:
        options = {"family": str(rng.choice(["gaussian", "poisson"]))}
    for at in rng.choice(len(FURTHER), rng.integers(3), replace=False):
        options |= FURTHER[at]
    data = awkward(rng, options.get("family", "gaussian"))
    expected = outcome(data, formula, options)

    others = [outcome(data.sample(frac=1, random_state=seed), formula, options)]
    monkeypatch.setattr(choice, "cell_bytes", lambda _: 20_000)
    monkeypatch.setenv("DDIMM_KERNEL", "numpy")
    others.append(outcome(write(data, tmp_path, files=5), formula, options))
    for other in others:
        assert (other is None) == (expected is None)
        if expected is not None:
            scale = expected.std_error.fillna(1)
            assert ((other.estimate - expected.estimate).abs() / scale).max() < 1e-4
            assert np.allclose(other[["std_error", "df"]], expected[["std_error", "df"]], rtol=1e-4, equal_nan=True)
