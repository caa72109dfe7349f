"""A cell's summary as a row of cells.parquet, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from ddimm_spark.gmm.summary import Summary
from ddimm_spark.runs import migration

_STORED_AS = {
    "nonzero": "carriers",
    "nuisance": "own",
    "nuisance_names": "own_names",
    "nuisance_slope": "own_slope",
    "nuisance_alone": "own_alone",
}
_COLUMNS = {field.name: _STORED_AS.get(field.name, field.name) for field in fields(Summary)}
_ARRAYS = [field.name for field in fields(Summary) if field.type == "Array"]
_COUNTS = ("group", "block", "part", "n_subjects", "n_clusters", "n_observations", "iterations")

COMBINED = "own_combined"  # the column of the nuisance parameters as the combination has them
CELLS = pa.schema(
    [
        *((name, pa.int64()) for name in _COUNTS),
        ("point", pa.string()),
        ("kernel", pa.string()),
        *((name, pa.float64()) for name in ("leverage", "lag")),
        *((column, pa.list_(pa.float64())) for column in (*(_COLUMNS[name] for name in _ARRAYS), COMBINED)),
        ("own_names", pa.list_(pa.string())),
        ("notes", pa.list_(pa.string())),
        ("facts", pa.map_(pa.string(), pa.float64())),
    ]
)


def summary_row(summary: Summary) -> dict[str, Any]:
    """Write a summary as a row, in which matrices are flat, by rows."""
    values = {column: getattr(summary, name) for name, column in _COLUMNS.items()}
    return values | {_COLUMNS[name]: getattr(summary, name).ravel().tolist() for name in _ARRAYS}


def summary_from(row: Mapping[str, Any]) -> Summary:
    if "point" not in row:
        row = migration.cell_of_format_1(row)
    if "curvature" not in row:
        row = migration.cell_of_format_2(row)
    if "with_events" not in row:  # older runs have only the lesser count
        row = {**row, "with_events": [row["event_subjects"]] * 2}
    row = {"replicates": [], "n_clusters": row["n_subjects"], **row}  # older runs lack these
    values: dict[str, Any] = {name: row[column] for name, column in _COLUMNS.items()}
    values |= {name: np.array(values[name], dtype=float) for name in _ARRAYS}
    p = len(row["b"])
    widths = {
        "A": p,
        "V": p,
        "by_rho": p + 1,
        "nuisance_slope": p,
        "nuisance_alone": 2,
        "events": len(values["nonzero"]),
    }
    values |= {name: values[name].reshape(-1, width) for name, width in widths.items()}
    values["replicates"] = values["replicates"].reshape(-1, p, p + 1)
    values["facts"] = dict(row["facts"])
    return Summary(**values)
