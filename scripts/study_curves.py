"""How often a band holds the whole curve, how often it is left out somewhere, and the size of the curves' tests."""

from functools import partial

import numpy as np
import pandas as pd
from replicates import QUIET, Record, Setting, column, monte_carlo, print_table, run
from scipy import signal, special

import ddimm_spark as ddimm
from ddimm_spark.arrays import Array
from ddimm_spark.simulation import poisson_quantile

TIMES = np.linspace(0, 1, 100)
CURVES = {
    "sine": 0.6 * np.sin(2 * np.pi * TIMES),
    "bump": 0.5 * np.exp(-0.5 * ((TIMES - 0.4) / 0.06) ** 2),
    "zero": 0 * TIMES,
    "line": 0.6 * (TIMES - 0.5),
}
NAMES = dict(zip(CURVES, ["Intercept", "treated", "x1", "x2"], strict=True))
OUTCOMES = {  # the family, the link, and what is added to the intercept's curve
    "Gaussian": ("gaussian", "identity", 0),
    "binary": ("binomial", "logit", 0),
    "counts": ("poisson", "log", 0),
    "binary, rare": ("binomial", "logit", -2.5),
    "skewed": ("gaussian", "identity", 0),
    "heavy-tailed": ("gaussian", "identity", 0),
    "skewed, uneven": ("gaussian", "identity", 0),
    "exponential": ("gaussian", "identity", 0),
}
RHO, OF_THE_SUBJECT = 0.8, 0.3  # the errors' AR(1) correlation, and the share of their variance that is constant


def true_curves(outcome: str) -> Array:
    curves = np.array(list(CURVES.values()))
    curves[0] += OUTCOMES[outcome][2]
    return curves


def data(outcome: str, n: int, seed: int) -> pd.DataFrame:
    """A wide table. Discrete outcomes have the same errors, through a Gaussian copula."""
    rng = np.random.default_rng([seed, n, list(OUTCOMES).index(outcome)])
    people = pd.DataFrame({"id": range(n), "treated": np.arange(n) % 2, "x1": rng.standard_normal(n)})
    people["x2"] = rng.standard_normal(n)
    eta = np.column_stack([np.ones(n), people[["treated", "x1", "x2"]]]) @ true_curves(outcome)
    shocks = rng.standard_normal(eta.shape)
    shocks[:, 1:] *= np.sqrt(1 - RHO**2)
    z = np.sqrt(1 - OF_THE_SUBJECT) * signal.lfilter([1], [1, -RHO], shocks)
    z += np.sqrt(OF_THE_SUBJECT) * rng.standard_normal((n, 1))
    family = OUTCOMES[outcome][0]
    if outcome.startswith("skewed"):
        y = eta + np.exp(z) - np.exp(0.5)
    elif outcome == "exponential":
        y = eta - special.log_ndtr(-z) - 1
    elif outcome == "heavy-tailed":
        y = eta + z / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    elif family == "gaussian":
        y = eta + z
    elif family == "binomial":
        y = 1 * (special.ndtr(z) < special.expit(eta))
    else:
        y = poisson_quantile(special.ndtr(z).ravel(), np.exp(eta).ravel()).reshape(eta.shape)
    if outcome.endswith("uneven"):  # each subject is seen for one stretch, from a fifth of the times to all
        lengths = rng.uniform(0.2, 1, (n, 1))
        y = np.where((TIMES - rng.random((n, 1))) % 1 < lengths, y, np.nan)
    return people.join(pd.DataFrame(y).add_prefix("y_"))


def replicate(outcome: str, n: int, seed: int) -> Record:
    terms, (family, link, _) = "1 + treated + x1 + x2", OUTCOMES[outcome]
    result = ddimm.fit(f"y ~ {terms}", data(outcome, n, seed), family=family, link=link, curves=terms, **QUIET)
    table, p_values = result.curves(), result.curve_tests(NAMES["zero"]).p_value
    rows = [
        (table[table.name == name], truth) for name, truth in zip(NAMES.values(), true_curves(outcome), strict=True)
    ]
    return {
        "holds": [not ((truth < curve.band_low) | (curve.band_high < truth)).any() for curve, truth in rows],
        "gaps": [bool(curve.band_low.isna().any()) for curve, _ in rows],
        "rejects": [float(p_values[NAMES["zero"], test] < 0.05) for test in ("zero", "constant")],
        "squares": [
            sum(np.mean((curve[line] - truth) ** 2) for curve, truth in rows) for line in ("estimate", "smooth")
        ],
    }


def main() -> None:
    designs = [("Gaussian", 100), ("binary", 100), ("counts", 100), ("binary, rare", 100), ("Gaussian", 20)]
    designs += [(outcome, 200) for outcome in ("exponential", "skewed", "skewed, uneven", "heavy-tailed")]
    designs += [("skewed", 2500)]
    settings = {f"{outcome}, N = {n:,}": Setting(partial(replicate, outcome, n), 1000) for outcome, n in designs}
    rows = []
    for name, found in run("curves", settings, __doc__).items():
        holds, rejects = (100 * column(found, key).mean(axis=0) for key in ("holds", "rejects"))
        plain, smooth = np.sqrt(column(found, "squares").mean(axis=0))
        percents = [*holds, 100 * column(found, "gaps").mean(), *rejects]
        rows.append([name, monte_carlo(len(found)), *(f"{value:.1f}" for value in percents), f"{smooth / plain:.2f}"])
    print_table(["design", "replicates", *CURVES, "has a gap", "zero test", "constancy test", "smoothed error"], rows)


if __name__ == "__main__":
    main()
