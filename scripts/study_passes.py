"""How near the fits that `--refine auto` leaves at one pass are to the converged ones, over designs drawn at random."""

from functools import partial
from typing import Any

import numpy as np
from replicates import FORMULA, QUIET, Record, Setting, column, print_table, run
from scipy import special

import ddimm_spark as ddimm

OUTCOMES = ("Gaussian", "skewed", "binary", "counts")


def replicate(outcome: str, seed: int) -> Record:
    rng = np.random.default_rng([seed, OUTCOMES.index(outcome)])
    n, blocks, length = (
        int(np.exp(rng.uniform(np.log(300), np.log(12_000)))),
        rng.integers(1, 7),
        rng.choice([3, 10, 30]),
    )
    table: Any = ddimm.simulate(subjects=n, responses=int(blocks * length), sigma=1, rho=rng.uniform(0, 0.9), seed=seed)
    data = table.to_pandas()
    normal = data.y - 0.3 - 0.6 * data.x1 - 0.8 * data.x2
    data["x2"] = (rng.random(n + 1) < rng.choice([0.5, 0.1]))[data.id].astype(int)
    drift = rng.choice([0, 0, 0.05, 0.3]) * data.t / data.t.max()  # blocks may disagree
    eta = rng.choice([0, -2]) + 0.5 * data.x1 + 0.5 * data.x2 + drift * (1 + data.x2)
    data["y"] = {
        "Gaussian": eta + normal,
        "skewed": eta - special.log_ndtr(-normal),
        "binary": special.ndtr(normal) < special.expit(eta),
        "counts": rng.poisson(np.exp(eta + 0.5 * normal)),
    }[outcome]
    data = data[rng.random(len(data)) < rng.choice([1, 0.7])]
    options = QUIET | {
        "blocks": int(blocks),
        "groups": int(rng.integers(1 + (blocks == 1), 6)),
        "family": {"binary": "binomial", "counts": "poisson"}.get(outcome, "gaussian"),
        "correlation": rng.choice(["independence", "exchangeable", "ar1"]),
        "per_block": "1" if rng.random() < 0.2 else None,
    }
    default = ddimm.fit(FORMULA, data, **options)
    if default.to_dict()["refinements"]:
        return {"one_pass": False}
    converged = ddimm.fit(FORMULA, data, refine=50, **options)
    pairs = [(default, converged), (default.average or default, converged.average or converged)]
    return {
        "one_pass": True,
        "estimate": max(((a.params - b.params).abs() / b.bse).max() for a, b in pairs),
        "error": max((a.bse / b.bse - 1).abs().max() for a, b in pairs),
    }


def main() -> None:
    done = run("passes", {name: Setting(partial(replicate, name), 300) for name in OUTCOMES}, __doc__)
    rows = []
    for name, found in done.items():
        stayed = [one for one in found if one["one_pass"]]
        worst = [column(stayed, key).max(initial=0) for key in ("estimate", "error")]
        rows.append([name, len(found), len(stayed), f"{worst[0]:.3f}", f"{100 * worst[1]:.1f}"])
    print_table(["outcome", "designs", "left at one pass", "worst estimate, in errors", "worst error, %"], rows)


if __name__ == "__main__":
    main()
