"""How often a map finds something where there is nothing, and how often it finds what there is."""

import tempfile
from functools import partial
from typing import NamedTuple

import nibabel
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


def data(design: Comparison, seed: int, is_within: bool = False) -> pd.DataFrame:
    """One to three visits a subject. The effect is about four standard errors of a comparison of single visits.

    Within subjects, it is each subject's change from one visit to the next that has the design's shape and effect.
    """
    rng, n = np.random.default_rng([seed, *design.sizes]), sum(design.sizes)
    who = np.repeat(np.arange(n), rng.integers(1, 4, n))
    shocks = (rng.standard_normal((n, LOCATIONS))[who] + rng.standard_normal((len(who), LOCATIONS))) / np.sqrt(2)
    shocks[:, 1:] *= np.sqrt(1 - RHO**2)
    z, exposed = signal.lfilter([1], [1, -RHO], shocks), who < design.sizes[0]
    if design.outcome == "skewed":
        z = (np.exp(z) - stats.lognorm.mean(1)) / stats.lognorm.std(1)
    z[exposed] *= design.spread
    z[exposed, AFFECTED] += 4 * np.sqrt(design.spread**2 / design.sizes[0] + 1 / design.sizes[1])
    firsts = np.searchsorted(who, who)
    visit = np.arange(len(who)) - firsts
    if is_within:
        z = rng.standard_normal((n, LOCATIONS))[who] + visit[:, None] * z[firsts] + 0.3 * rng.standard_normal(z.shape)
    y = 1.0 * (z > 0.5) if design.outcome == "binary" else z
    columns = {"id": who, "exposed": 1 * exposed, "age": rng.standard_normal(n)[who], "visit": visit, "y": list(y)}
    return pd.DataFrame(columns | {"group": np.where(exposed, "exposed", np.where(who % 2, "a", "b"))})


def findings(p_values: pd.Series) -> Record:
    significant = p_values.to_numpy() <= 0.05
    return {"false": bool(significant[AFFECTED.stop :].any()), "power": float(significant[AFFECTED].mean())}


def replicate(design: Comparison, seed: int) -> Record:
    """For TFCE the locations are a row of voxels, with a gap between those that have an effect and the others."""
    fit_map = partial(ddimm.fit_map, subject="id", draws=199, seed=seed, workers=1, progress=False)
    family = "binomial" if design.outcome == "binary" else "gaussian"
    table = data(design, seed)
    with tempfile.TemporaryDirectory() as folder:
        voxels = np.insert(np.stack(table.y), AFFECTED.stop, np.nan, axis=1).T[:, None, None]
        nibabel.Nifti1Image(voxels, np.eye(4)).to_filename(scans := f"{folder}/scans.nii")
        plain = fit_map("v ~ exposed + age", table.drop(columns="y"), images=f"v={scans}", family=family, tfce=True)
    rows = plain.table().query("name == 'exposed'").drop(index=LOCATIONS + 1 + AFFECTED.stop)
    joint = fit_map("y ~ group + age", table, family=family)
    within = fit_map("y ~ visit + exposed:visit | id", data(design, seed, is_within=True), test="exposed:visit")
    return {
        "largest t": findings(rows.p_fwe),
        "TFCE": findings(rows.p_tfce),
        "joint": findings(joint.term_tests().p_fwe),
        "within": findings(within.term_tests().p_fwe),
        "warns": any("skewed" in warning for warning in plain.warnings),
    }


def main() -> None:
    settings = {name: Setting(partial(replicate, design), 1000) for name, design in DESIGNS.items()}
    tests = ("largest t", "TFCE", "joint", "within")
    rows = []
    for name, records in run("maps", settings, __doc__).items():
        shares = [[100 * column(records, test, key).mean() for key in ("false", "power")] for test in tests]
        cells = [f"{false:.1f} ({power:.0f})" for false, power in shares]
        rows.append([name, monte_carlo(len(records)), *cells, f"{100 * column(records, 'warns').mean():.1f}"])
    print_table(["design", "replicates", *tests, "warned"], rows)


if __name__ == "__main__":
    main()
