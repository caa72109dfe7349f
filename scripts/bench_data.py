"""The benchmark's data sets, made once under build/bench."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import ddimm_spark as ddimm

FOLDER = Path(os.environ.get("DDIMM_BENCH_DATA", Path(__file__).parents[1] / "build" / "bench"))
SETTING_I = {"subjects": 5000, "responses": 4500, "files": 20}
SIMULATED: dict[str, dict[str, Any]] = {
    "setting-1": SETTING_I,
    "logistic": SETTING_I | {"family": "binomial"},
    "tenth-of-m": SETTING_I | {"responses": 450},
    "tenth-of-n": SETTING_I | {"subjects": 500},
    "setting-2": {"subjects": 10_000, "responses": 9000, "files": 80},
    "ten-times": SETTING_I | {"subjects": 50_000, "files": 200},
    "short": {"subjects": 5_000_000, "responses": 10, "files": 40},
    "small": {"subjects": 200, "responses": 10},
    "pairwise": {"design": "nested", "subjects": 5000, "responses": 200},
}

Change = Callable[[pa.Table, np.random.Generator], dict[str, Any]]
CHANGED: dict[str, tuple[str, Change]] = {
    "missing": ("setting-1", lambda t, rng: {"y": pa.array(t["y"].to_numpy(), mask=rng.random(len(t)) < 0.05)}),
    "uneven": ("setting-1", lambda t, rng: {"t": t["t"].to_numpy() + rng.uniform(0, 0.5, len(t))}),
    "text-ids": ("setting-1", lambda t, _: {"id": pa.array([f"subject-{i}" for i in range(5001)]).take(t["id"])}),
    "category": ("setting-1", lambda t, rng: {"arm": pa.array(["a", "b", "c"]).take(rng.integers(3, size=len(t)))}),
    "shuffled": (
        "setting-1",
        lambda t, rng: dict(zip(t.column_names, t.take(rng.permutation(len(t))).columns, strict=True)),
    ),
    "many-terms": ("tenth-of-m", lambda t, rng: {f"x{at}": rng.standard_normal(len(t)) for at in range(3, 50)}),
}


def path(name: str) -> str:
    folder = FOLDER / name
    if (folder / "_SUCCESS").exists():
        return str(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.iterdir():
        leftover.unlink()
    if name in SIMULATED:
        ddimm.simulate(folder, **SIMULATED[name])
        return str(folder)
    base, change = CHANGED[name]
    table = pq.read_table(path(base)).combine_chunks()
    table = pa.table(
        dict(zip(table.column_names, table.columns, strict=True)) | change(table, np.random.default_rng(0))
    )
    rows, keys = len(table) // 20, ["id", "arm", *["t"] * (name != "uneven")]
    for at in range(20):
        pq.write_table(
            table.slice(at * rows, rows), folder / f"{at:02d}.parquet", row_group_size=rows, use_dictionary=keys
        )
    (folder / "_SUCCESS").touch()
    return str(folder)
