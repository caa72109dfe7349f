"""Store the answers to a grid of fits, and later show which of them a change has moved.

    python scripts/grid.py store before.json
    python scripts/grid.py compare before.json

It uses only the public interface, so any release can store the answers.
"""

import argparse
import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import ddimm_spark as ddimm

FAMILIES = {
    "gaussian": ("identity", "log"),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log", "sqrt"),
    "gamma": ("log", "inverse"),
    "negative-binomial": ("log",),
}
CUTS: dict[str, dict[str, Any]] = {
    "one cell": {},
    "groups": {"groups": 3},
    "blocks": {"blocks": 3, "groups": 2},
    "paper": {"blocks": 2, "groups": 2, "combine": "paper"},
    "per block": {"blocks": 3, "per_block": "1"},
}
FORMULA = "y ~ x + age + site"

Case = tuple[str, str, pd.DataFrame, dict[str, Any]]


def panel(family: str, n: int, m: int, times: str = "even") -> pd.DataFrame:
    """Uneven subjects, sorted by age, with a skewed covariate and sites of very different sizes."""
    rng, t = np.random.default_rng(n + m), np.arange(m)
    z = (rng.standard_normal((n, m)) @ np.linalg.cholesky(0.6 ** np.abs(t[:, None] - t)).T).ravel()
    who = np.repeat(np.arange(n), m)
    data = pd.DataFrame({"id": who, "t": np.tile(t, n), "x": rng.gamma(2, 0.5, n * m)})
    data["age"], data["year"] = np.sort(rng.uniform(20, 80, n))[who], 2000 + data.t
    data["site"] = rng.choice(list("abcde"), n, p=[0.4, 0.3, 0.2, 0.07, 0.03])[who]
    data["shift"] = rng.choice(["day", "late", "night"], n * m)
    data["w"], data["o"] = rng.uniform(0.5, 2, n * m), rng.uniform(0, 0.1, n * m)
    data["sw"], data["psu"] = rng.uniform(1, 9, n)[who], who % 40
    eta, u = 0.5 + 0.15 * data.x - 0.005 * data.age + 0.2 * (data.site == "b"), special.ndtr(z)
    data["y"] = {
        "gaussian": lambda: 3 + eta + z,
        "binomial": lambda: 1 * (u > special.expit(-eta)),
        "poisson": lambda: stats.poisson.ppf(u, np.exp(eta)),
        "gamma": lambda: stats.gamma.ppf(u, 4, scale=np.exp(eta) / 4),
        "negative-binomial": lambda: stats.nbinom.ppf(u, 2, 2 / (2 + np.exp(eta))),
        "ordinal": lambda: np.digitize(eta + z, [-0.5, 0.4, 1.2]),
    }[family]()
    if times == "uneven":
        data["t"] = data.t + rng.uniform(0, 0.6, n * m)
    return data if times == "even" else data[rng.random(n * m) < rng.uniform(0.5, 1, n)[who]]


def cases() -> Iterator[Case]:
    serial = ("independence", "exchangeable", "ar1")
    for family, links in FAMILIES.items():
        for link, correlation, times in itertools.product(links, serial, ("gaps", "uneven")):
            options = {"family": family, "link": link, "correlation": correlation}
            yield f"{family} {link} {correlation} {times}", FORMULA, panel(family, 300, 9, times), options
    sizes = ((400, 12, "gaps"), (3000, 60, "even"), (300, 600, "gaps"))
    for family, (n, m, times) in itertools.product(("gaussian", "binomial"), sizes):
        data = panel(family, n, m, times)
        for (cut, options), correlation in itertools.product(CUTS.items(), serial):
            more = {"family": family, "correlation": correlation}
            yield f"{family} {n} x {m} {correlation} {cut}", FORMULA, data, options | more
    for family in ("gaussian", "poisson"):
        yield from _of_terms(family, panel(family, 500, 24, "gaps"))
    yield from _of_methods(panel("gaussian", 400, 8, "gaps"))
    yield "ordinal", FORMULA, panel("ordinal", 400, 8), {"family": "ordinal"}


def _of_terms(family: str, data: pd.DataFrame) -> Iterator[Case]:
    formulas = ("x * shift + site", "site * shift", "year + I(year**2)", "bs(age, df=5) + shift:x", "C(site, Sum) + x")
    extras: dict[str, dict[str, Any]] = {
        "weights": {"weights": "w", "offset": "o"},
        "survey": {"sampling_weights": "sw", "psu": "psu"},
        "curves": {"curves": "1 + x", "curve_df": 6},
    }
    for correlation in ("independence", "ar1", "unstructured"):
        options = {"family": family, "correlation": correlation}
        for terms in formulas:
            yield f"{family} {correlation} {terms}", f"y ~ {terms}", data, options
        for name, more in extras.items():
            yield f"{family} {correlation} {name}", FORMULA, data, options | more


def _of_methods(data: pd.DataFrame) -> Iterator[Case]:
    for model, cut in itertools.product(("huber", "quantile", "qif", "likelihood", "pairwise"), ("one cell", "blocks")):
        yield f"{model} {cut}", FORMULA, data, {"model": model, "correlation": "ar1", **CUTS[cut]}


def answer(formula: str, data: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    try:
        result = ddimm.fit(formula, data, subject="id", time="t", progress=False, **options)
    except ddimm.InputError as error:
        return {"refused": str(error)}
    return {"estimates": result.params.tolist(), "errors": result.bse.tolist()}


def movement(before: dict[str, Any], after: dict[str, Any]) -> tuple[float, float]:
    """Of the estimates, in standard errors, and of the errors, as a share."""
    if "refused" in before or "refused" in after:
        return (0.0, 0.0) if before == after else (np.inf, np.inf)
    errors = np.array(before["errors"])
    moved = np.abs(np.subtract(after["estimates"], before["estimates"]) / errors)
    return float(moved.max()), float(np.abs(np.array(after["errors"]) / errors - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=("store", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--within", type=float, default=1e-6, help="movements up to this are not shown")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    answers = {name: answer(*case) for name, *case in cases()}  # type: ignore[arg-type]
    if arguments.action == "store":
        arguments.file.write_text(json.dumps(answers))
        return
    before = json.loads(arguments.file.read_text())
    moved = {name: movement(before[name], after) for name, after in answers.items()}
    shown = {name: found for name, found in moved.items() if not max(found) <= arguments.within}
    for name, (estimates, errors) in shown.items():
        print(f"{name:58} {estimates:8.1e} SE {errors:8.1e}  {answers[name].get('refused', '')}")
    print(f"{len(shown)} of {len(moved)} fits moved.")


if __name__ == "__main__":
    main()
