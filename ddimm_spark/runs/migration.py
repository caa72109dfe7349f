"""Reading older formats as the present one, a step at a time. The stored files are never changed.

Format 1 is release 1.0.0's. Its cells were all at their own roots. It kept no subject's part of the sensitivity, so the
small-sample correction of anything computed from it uses the average one. Format 2 is release 1.1's. It has scores and
those parts written out. Format 3 is release 1.2's. It has no subject's shares of an estimate, so its errors and degrees
of freedom stay as they were stored.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.gmm.support import FEW
from ddimm_spark.runs.records import flattened

Row = Mapping[str, Any]


def cell_of_format_1(row: Row, n_references: int = 0, linear: bool = False) -> Row:
    """Bring a cell to format 2. Its carriers allow for reference levels, and V is formed again when needed."""
    p = len(row["b"])
    carriers = np.append(row["carriers"], np.zeros(n_references))
    combined = np.reshape(row.get("own_combined", np.full(3 * len(row["own"]), np.nan)), (-1, 3))
    return {
        **row,
        "point": "own",
        "V": np.full(p * p, np.nan),
        "bend": np.full(p * p, 0.0 if linear else np.nan),
        "by_rho": [],
        "carriers": carriers,
        "events": np.minimum(carriers, FEW),
        "event_subjects": row["n_subjects"],
        "own_alone": np.column_stack([row["own"], combined[:, 0]]),
        "own_combined": combined[:, 1:],
    }


def from_format_1(
    stored: Row, cells: Sequence[Row], arrays: Mapping[str, Array], parameters: Parameters, model: Model
) -> tuple[Row, list[Row], dict[str, Array]]:
    """The keys of run.json, the rows of cells.parquet, and the arrays of matrices.parquet."""
    p = len(parameters.names)
    linear = model.outcome_family().is_linear and model.name in ("gee", "likelihood", "pairwise")
    migrated = {name.replace("stacked.", "stacked.moments."): array for name, array in arrays.items()}
    migrated |= _nobody("in_groups", 1, arrays["groups.b"].shape[1], p)
    if "stacked.b" in arrays:
        size = len(arrays["stacked.b"])
        migrated |= {"stacked.total": np.zeros(size), "stacked.pull": np.zeros(size)}
        migrated |= _nobody("stacked.prominent", size // p, p, p)
    reason = "as asked" if stored["refinements"] else None
    return (
        {**stored, "rootless": [], "added_up": [], "refined_because": reason},
        [cell_of_format_1(row, len(parameters.references), linear) for row in cells],
        migrated,
    )


def _nobody(prefix: str, n_blocks: int, equations: int, p: int) -> dict[str, Array]:
    return {
        f"{prefix}.groups": np.zeros(0),
        f"{prefix}.scores": np.zeros((0, n_blocks * equations)),
        f"{prefix}.deletions": np.zeros((0, n_blocks, equations, p + 1)),
    }


def cell_of_format_2(row: Row) -> Row:
    """Bring a cell to format 3. Of the curvature it tells only whether there is any."""
    curvature = np.full(len(row["b"]), np.nan if np.any(row["bend"]) else 0.0)
    return {**row, "curvature": curvature, "leverage": 0.0, "lag": 1.0, "kernel": None}


def arrays_of_format_2(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Bring the arrays to format 3. Their deletions are subjects by blocks by moments by (p + 1)."""
    migrated: dict[str, Array] = {}
    for old, array in arrays.items():
        name = old.replace(".prominent.", ".influential.")
        if name.endswith(".deletions"):
            n, n_blocks, n_moments, width = array.shape
            matrices = array.reshape(n, n_blocks * n_moments, width)
            migrated |= flattened(name, Deletions.of_matrices(np.arange(n), matrices))
        else:
            migrated[name] = array
    return migrated


def arrays_of_format_3(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Bring the arrays to format 4. They have no shares, and degrees of freedom of 3 / Σe⁴ by influences."""
    migrated = dict(arrays)
    for prefix in (name.removesuffix(".df") for name in arrays if name.endswith(".df")):
        df = migrated.pop(f"{prefix}.df")
        migrated[f"{prefix}.sandwich"] = migrated.pop(f"{prefix}.covariance")
        migrated[f"{prefix}.most_df"] = np.where(np.isnan(df), 0, arrays.get(f"{prefix}.most_df", df))
        if f"{prefix}.influences" in arrays:
            migrated[f"{prefix}.fourth_powers"] = 3 / df
    return migrated
