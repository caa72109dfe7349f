"""Data and comparisons that many tests use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ddimm_spark as ddimm

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ x1 + x2"


def panel(n=200, m=12, family="gaussian", seed=0, keep=1.0, rho=0.6):
    """Long data with AR(1) errors. x1 varies within subjects, x2 between them."""
    rng = np.random.default_rng(seed)
    t = np.arange(1, m + 1)
    z = (rng.standard_normal((n, m)) @ np.linalg.cholesky(rho ** np.abs(t[:, None] - t)).T).ravel()
    ids = np.repeat(np.arange(1, n + 1), m)
    data = pd.DataFrame({"id": ids, "t": np.tile(t, n), "x1": rng.standard_normal(n * m)})
    data["x2"] = np.repeat(rng.standard_normal(n), m)
    eta, u = 0.3 + 0.4 * data.x1 - 0.3 * data.x2, special.ndtr(z)
    data["y"] = {
        "gaussian": lambda: eta + z,
        "binomial": lambda: (u > special.expit(-eta)).astype(int),
        "poisson": lambda: stats.poisson.ppf(u, np.exp(eta)),
        "gamma": lambda: stats.gamma.ppf(u, 4, scale=np.exp(eta) / 4),
        "negative-binomial": lambda: stats.nbinom.ppf(u, 2, 2 / (2 + np.exp(eta))),
    }[family]()
    data["arm"] = np.repeat(rng.choice(["low", "high", "none"], n), m)
    data["cohort"], data["period"] = ids % 2, (data.t - 1) * 3 // m + 1
    data["w"], data["o"] = rng.uniform(0.5, 2, n * m), rng.uniform(0, 0.3, n * m)
    return data[rng.random(n * m) < keep].reset_index(drop=True)


def fit(data, formula=FORMULA, **options):
    return ddimm.fit(formula, data, **{"subject": "id", "time": "t", "progress": False, **options})


def widen(data, names=("y", "x1"), plain=("x2", "arm", "cohort")):
    wide = data.pivot(index="id", columns="t", values=list(names))
    wide.columns = [f"{name}_{t}" for name, t in wide.columns]
    return wide.join(data.groupby("id")[list(plain)].first()).reset_index()


def listify(data, names=("y", "x1"), plain=("x2", "arm", "cohort")):
    wide = widen(data, names, plain)
    lists = {name: wide.filter(regex=f"^{name}_").to_numpy().tolist() for name in names}
    return wide[["id", *plain]].assign(**lists)


def write(data, folder, files=1, **settings):
    for at, rows in enumerate(np.array_split(np.arange(len(data)), files)):
        data.iloc[rows].to_parquet(folder / f"{at}.parquet", index=False, **settings)
    return folder


def assert_same(a, b, within=1e-8):
    """Estimates agree to `within` standard errors, and so does everything built on them."""
    assert (a.n_subjects, a.n_observations) == (b.n_subjects, b.n_observations)
    errors = b.bse.to_numpy()
    assert np.abs((a.params.to_numpy() - b.params.to_numpy()) / errors).max() < within
    assert np.abs((a.cov_params().to_numpy() - b.cov_params().to_numpy()) / np.outer(errors, errors)).max() < within
    assert (a.fit_test is None) == (b.fit_test is None)
    if b.fit_test:
        assert a.fit_test.df == b.fit_test.df
        assert a.fit_test.p_value == pytest.approx(b.fit_test.p_value, abs=100 * within)


def figures(estimates):
    """Its table, without the columns that say what a margin is of."""
    return estimates.table().iloc[:, :5]


def refusal(*words):
    """The error names all these things, in any order."""
    import re

    return pytest.raises(ddimm.InputError, match="(?i)" + "".join(f"(?=.*{re.escape(word)})" for word in words))


def command(*arguments, **settings):
    words = [sys.executable, "-m", "ddimm_spark", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, check=False, timeout=300, **settings)
