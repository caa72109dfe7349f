"""How often a map finds something where there is nothing, and how often it finds what there is."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from replicates import Record, Setting, column, monte_carlo, print_table, run
from scipy import signal, stats

import ddimm_spark as ddimm

LOCATIONS, AFFECTED, RHO = 60, slice(0, 6), 0.7


class Comparison(NamedTuple):
    outcome: str
    sizes: tuple[int, int]  # of the exposed group, and of the other
    spread: float = 1.0  # in the exposed group, beside the other's


DESIGNS = {
    "normal, 100 against 100": Comparison("normal", (100, 100)),
    "normal, 12 against 48, the few twice as spread": Comparison("normal", (12, 48), 2),
    "skewed, 30 against 270": Comparison("skewed", (30, 270)),
    "binary, 75 against 75": Comparison("binary", (75, 75)),
    "skewed, 60 against 240, the few twice as spread": Comparison("skewed", (60, 240), 2),
}


def data(design: Comparison, seed: int) -> pd.DataFrame:
    """One to three visits a subject. The effect is about four standard errors of a comparison of single visits."""
    rng, n = np.random.default_rng([seed, *design.sizes]), sum(design.sizes)
    who = np.repeat(np.arange(n), rng.integers(1, 4, n))
    shocks = (rng.standard_normal((n, LOCATIONS))[who] + rng.standard_normal((len(who), LOCATIONS))) / np.sqrt(2)
    shocks[:, 1:] *= np.sqrt(1 - RHO**2)
    z, exposed = signal.lfilter([1], [1, -RHO], shocks), who < design.sizes[0]
    if design.outcome == "skewed":
        z = (np.exp(z) - stats.lognorm.mean(1)) / stats.lognorm.std(1)
    z[exposed] *= design.spread
    z[exposed, AFFECTED] += 4 * np.sqrt(design.spread**2 / design.sizes[0] + 1 / design.sizes[1])
    y = 1.0 * (z > 0.5) if design.outcome == "binary" else z
    return pd.DataFrame({"id": who, "exposed": 1 * exposed, "age": rng.standard_normal(n)[who], "y": list(y)})


def replicate(design: Comparison, seed: int) -> Record:
    family = "binomial" if design.outcome == "binary" else "gaussian"
    options = {"subject": "id", "family": family, "seed": seed, "workers": 1, "progress": False}
    found = ddimm.fit_map("y ~ exposed + age", data(design, seed), **options)
    significant = found.table().query("name == 'exposed'").p_fwe.to_numpy() <= 0.05
    return {
        "false": bool(significant[AFFECTED.stop :].any()),
        "power": float(significant[AFFECTED].mean()),
        "warns": bool(found.warnings),
    }


def main() -> None:
    settings = {name: Setting(partial(replicate, design), 1000) for name, design in DESIGNS.items()}
    rows = [
        [
            name,
            monte_carlo(len(found)),
            *(f"{100 * column(found, key).mean():.1f}" for key in ("false", "power", "warns")),
        ]
        for name, found in run("maps", settings, __doc__).items()
    ]
    print_table(["design", "replicates", "any false finding, %", "power, %", "warned, %"], rows)


if __name__ == "__main__":
    main()
