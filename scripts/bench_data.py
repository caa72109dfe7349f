"""The benchmark's data sets, made once under build/bench."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

import ddimm_spark as ddimm
from ddimm_spark.arrays import Array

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
    "for-cells": {"subjects": 2000, "responses": 50},
    "logistic-for-cells": {"subjects": 2000, "responses": 50, "family": "binomial"},
    "pairwise": {"design": "nested", "subjects": 5000, "responses": 200},
}

Change = Callable[[pa.Table, np.random.Generator], dict[str, Any]]
CHANGED: dict[str, tuple[str, Change]] = {
    "missing": ("setting-1", lambda t, rng: {"y": pa.array(t["y"].to_numpy(), mask=rng.random(len(t)) < 0.05)}),
    "uneven": ("setting-1", lambda t, rng: {"t": t["t"].to_numpy() + rng.uniform(0, 0.5, len(t))}),
    "missing-and-uneven": ("missing", lambda t, rng: {"t": t["t"].to_numpy() + rng.uniform(0, 0.5, len(t))}),
    "text-ids": ("setting-1", lambda t, _: {"id": pa.array([f"subject-{i}" for i in range(5001)]).take(t["id"])}),
    "category": ("setting-1", lambda t, rng: {"arm": pa.array(["a", "b", "c"]).take(rng.integers(3, size=len(t)))}),
    "shuffled": (
        "setting-1",
        lambda t, rng: dict(zip(t.column_names, t.take(rng.permutation(len(t))).columns, strict=True)),
    ),
    "many-terms": ("tenth-of-m", lambda t, rng: {f"x{at}": rng.standard_normal(len(t)) for at in range(3, 50)}),
}


RECORDS = "age + sex + site + " + " + ".join(f"x{at}" for at in range(1, 9))
MINUTES = [f"MIN{minute}" for minute in range(1, 1441)]


def _records(subjects: int, folder: Path) -> None:
    """1 to 19 rows a subject, with a Gaussian outcome `y` and a binary `event` that about 8% of rows have."""
    rng, n = np.random.default_rng(0), subjects // 10
    sites, sexes = pa.array([f"site {at:02d}" for at in range(20)]), pa.array(["female", "male"])
    for file in range(10):
        sizes = rng.integers(1, 20, n)
        who = np.repeat(np.arange(n), sizes)
        age, sex, site = rng.integers(18, 90, n)[who], rng.integers(2, size=n)[who], rng.integers(20, size=n)[who]
        x = rng.standard_normal((8, len(who)))
        eta = 0.01 * (age - 54) + 0.2 * sex + 0.02 * site + 0.1 * x.sum(axis=0) + 0.7 * rng.standard_normal(n)[who]
        columns = {"id": file * n + who, "t": np.arange(len(who)) - (np.cumsum(sizes) - sizes)[who], "age": age}
        columns |= {"sex": sexes.take(sex), "site": sites.take(site)} | {f"x{at + 1}": x[at] for at in range(8)}
        columns |= {"y": eta + rng.standard_normal(len(who)), "event": 1 * (rng.logistic(size=len(who)) < eta - 3)}
        keys = ["id", "t", "age", "sex", "site", "event"]
        pq.write_table(pa.table(columns), folder / f"{file}.parquet", use_dictionary=keys)


def _sites(count: int, folder: Path) -> None:
    """100,000 subjects with ten binary responses each, at sites of uneven size."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(100_000), 10)
    shares = rng.uniform(0.1, 1, count)
    site, x = rng.choice(count, 100_000, p=shares / shares.sum())[who], rng.standard_normal(len(who))
    eta = 0.5 * x + rng.normal(0, 0.3, count)[site] + 0.7 * rng.standard_normal(100_000)[who]
    columns = {"id": who, "site": pa.array([f"site {at:03d}" for at in range(count)]).take(site), "x": x}
    pq.write_table(pa.table(columns | {"y": 1 * (rng.logistic(size=len(who)) < eta)}), folder / "sites.parquet")


def _wearables(subjects: int, folder: Path) -> None:
    """Whether a device is worn in each minute of seven days: one wide CSV file, and one of people."""
    rng, day = np.random.default_rng(0), 2 * np.pi * np.arange(1440) / 1440
    age, male = rng.integers(6, 85, subjects), rng.integers(2, size=subjects)
    people = {"id": np.arange(subjects), "age": age, "sex": np.where(male, "male", "female")}
    arrow_csv.write_csv(pa.table(people), folder / "people.csv")
    who = np.repeat(np.arange(subjects), 7)
    usual, hourly = rng.standard_normal(subjects)[who], np.zeros(len(who))
    columns = {"id": who}
    for name, angle in zip(MINUTES, day, strict=True):
        hourly = 0.98 * hourly + 0.3 * rng.standard_normal(len(who))
        level = -2 * np.cos(angle) + 0.01 * age[who] * np.sin(angle) + 0.3 * male[who] * np.cos(angle)
        columns[name] = (level + usual + hourly > 0).astype(np.int8)
    arrow_csv.write_csv(pa.table(columns), folder / "wear.csv")


def _people(count: int, rng: np.random.Generator) -> dict[str, Array]:
    return {
        "id": np.arange(count),
        "sick": np.arange(count) % 2,
        "age": rng.normal(50, 9, count),
        "male": rng.integers(2, size=count),
    }


def _vertices(subjects: int, count: int, folder: Path) -> None:
    rng = np.random.default_rng(0)
    values = rng.standard_normal((count, subjects), dtype=np.float32)
    table = pa.table(_people(subjects, rng) | {f"y_{at}": column for at, column in enumerate(values)})
    pq.write_table(table, folder / "vertices.parquet", use_dictionary=False)


def _scans(count: int, shape: tuple[int, ...], folder: Path) -> None:
    import nibabel

    rng, paths = np.random.default_rng(0), [f"{at}.nii" for at in range(count)]
    for name in paths:
        nibabel.Nifti1Image(rng.standard_normal(shape, dtype=np.float32), np.eye(4)).to_filename(folder / name)
    arrow_csv.write_csv(pa.table(_people(count, rng) | {"path": paths}), folder / "scans.csv")


def _panel(folder: Path) -> None:
    """A million subjects, each seen in about ten of twenty years."""
    rng, n = np.random.default_rng(0), 100_000
    for at in range(10):
        who, year = np.nonzero(rng.random((n, 20)) < 0.5)
        level = rng.standard_normal(n)[who]
        x = {f"x{k}": level + rng.standard_normal(len(who)) for k in range(1, 9)}
        y = level + np.sin(year) + 0.1 * sum(x.values()) + rng.exponential(size=len(who))
        pq.write_table(pa.table({"id": at * n + who, "year": 2000 + year, "y": y, **x}), folder / f"{at}.parquet")


def _cohort(subjects: int, folder: Path) -> None:
    """One row a person, followed for up to 120 months and for 80 on average, with a drug and nine other covariates."""
    rng, n = np.random.default_rng(0), subjects // 10
    for at in range(10):
        x = rng.standard_normal((9, n))
        drug = 1 * (rng.logistic(size=n) < 0.2 * x.sum(axis=0))
        death = rng.exponential(400 * np.exp(0.3 * drug - 0.1 * x.sum(axis=0)))
        end = np.minimum(rng.exponential(200 * np.exp(0.2 * x[0])), 120)
        columns = {
            "id": at * n + np.arange(n),
            "months": np.minimum(death, end),
            "died": 1 * (death < end),
            "drug": drug,
        }
        pq.write_table(pa.table(columns | {f"x{k + 1}": x[k] for k in range(9)}), folder / f"{at}.parquet")


MADE: dict[str, Callable[[Path], None]] = {
    "vertices": partial(_vertices, 1000, 20_000),
    "very-wide": partial(_vertices, 200, 200_000),
    "scans": partial(_scans, 1000, (50, 80, 50)),
    "few-scans": partial(_scans, 60, (40, 48, 40)),
    "cohort": partial(_cohort, 1_000_000),
    "tenth-of-cohort": partial(_cohort, 100_000),
    "panel": _panel,
    "records": partial(_records, 1_000_000),
    "tenth-of-records": partial(_records, 100_000),
    "50-sites": partial(_sites, 50),
    "500-sites": partial(_sites, 500),
    "wearables": partial(_wearables, 7440),
    "tenth-of-wearables": partial(_wearables, 744),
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
    (MADE[name] if name in MADE else partial(_changed, name))(folder)
    (folder / "_SUCCESS").touch()
    return str(folder)


def _changed(name: str, folder: Path) -> None:
    base, change = CHANGED[name]
    table = pq.read_table(path(base)).combine_chunks()
    table = pa.table(
        dict(zip(table.column_names, table.columns, strict=True)) | change(table, np.random.default_rng(0))
    )
    rows, keys = len(table) // 20, ["id", "arm", *["t"] * ("uneven" not in name)]
    for at in range(20):
        pq.write_table(
            table.slice(at * rows, rows), folder / f"{at:02d}.parquet", row_group_size=rows, use_dictionary=keys
        )
