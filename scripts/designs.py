"""Made-up data for the coverage study. Each design gives a table, a formula, options and the true coefficients."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import ddimm_spark as ddimm
from ddimm_spark.simulation import THETA, between_blocks


class Design(NamedTuple):
    data: pd.DataFrame
    formula: str
    options: dict[str, Any]
    truth: dict[str, float]  # of the coefficients that are studied


def clusters(seed: int, n: int, p: int, sizes: tuple[int, int] = (10, 10), icc: float = 0.3, **options: Any) -> Design:
    """Half of the clusters are treated. Of the further covariates, every third varies between clusters only."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(sizes[0], sizes[1] + 1, n))
    data = pd.DataFrame({"id": subject, "treated": subject % 2})
    for at in range(1, p - 1):
        data[f"x{at}"] = rng.standard_normal(n)[subject] if at % 3 == 0 else rng.standard_normal(len(data))
    errors = np.sqrt(icc) * rng.standard_normal(n)[subject] + np.sqrt(1 - icc) * rng.standard_normal(len(data))
    formula = "y ~ " + " + ".join(data.columns[1:])
    data["y"] = THETA[0] + THETA[1] * data.treated + THETA[2] * data.x1 + errors
    return Design(
        data, formula, {"time": None, **options}, dict(zip(("Intercept", "treated", "x1"), THETA, strict=True))
    )


def one_large_cluster(seed: int) -> Design:
    """No correlation, so its estimate is often near the lower limit that the cluster of 200 sets."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(60), [200, *rng.integers(5, 40, 59)])
    data = pd.DataFrame({"id": subject, "treated": subject % 2, "x1": rng.standard_normal(len(subject))})
    data["y"] = THETA[0] + THETA[1] * data.treated + THETA[2] * data.x1 + rng.standard_normal(len(data))
    truth = dict(zip(("Intercept", "treated", "x1"), THETA, strict=True))
    return Design(data, "y ~ treated + x1", {"time": None, "correlation": "exchangeable"}, truth)


def growing_variance(seed: int, slope_deviation: float = 1.0, **options: Any) -> Design:
    """Each of 200 subjects has a line of its own over six visits."""
    rng, n = np.random.default_rng(seed), 200
    subject, t = np.repeat(np.arange(n), 6), np.tile(np.arange(6), n)
    errors = rng.standard_normal(n)[subject] + slope_deviation * rng.standard_normal(n)[subject] * t
    data = pd.DataFrame({"id": subject, "t": t, "treated": subject % 2})
    data["y"] = THETA[0] + THETA[1] * data.treated + THETA[2] * t + errors + 0.7 * rng.standard_normal(len(t))
    truth = dict(zip(("Intercept", "treated", "t"), THETA, strict=True))
    return Design(data, "y ~ treated + t", {"correlation": "unstructured", **options}, truth)


def nested(
    seed: int, n: int = 2000, blocks: int = 10, outcome: str = "gaussian", category: int = 0, p: int = 3, **options: Any
) -> Design:
    """The paper's nested design with five responses a block. A category of a few subjects takes the place of x2."""
    family = {"binary": "binomial", "rare": "binomial", "counts": "poisson"}.get(outcome, "gaussian")
    latent = outcome in ("skewed", "rare")
    table: Any = ddimm.simulate(
        design="nested",
        family="gaussian" if latent else family,
        subjects=n,
        responses=5 * blocks,
        blocks=blocks,
        seed=seed,
    )
    data, truth = table.to_pandas(), dict(zip(("Intercept", "x1", "x2"), THETA, strict=True))
    eta = THETA[0] + THETA[1] * data.x1 + THETA[2] * data.x2
    if latent:
        block = (data.t - 1) // 5
        normal = (data.y - eta) / (4 * np.sqrt(between_blocks(blocks).diagonal()))[block]
        if outcome == "skewed":  # exponential errors
            data["y"] = eta - special.log_ndtr(-normal) - 1
        else:
            truth["Intercept"] = -5.3  # which makes 0.8% events
            data["y"] = special.ndtr(-normal) < special.expit(eta - THETA[0] + truth["Intercept"])
    if category:
        marked = (data.id <= category).astype(int)
        data = data.assign(y=data.y + THETA[2] * (marked - data.x2), x2=marked)
    further = [f"z{at}" for at in range(p - 3)]
    data[further] = np.random.default_rng([seed, p]).standard_normal((len(data), len(further)))
    settings = {"blocks": blocks, "family": family, "correlation": "ar1", **options}
    return Design(data, "y ~ " + " + ".join(["x1", "x2", *further]), settings, truth)
