"""What a map has found: how many locations survive each correction, and the regions that they make up."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ddimm_spark.arrays import Array
from ddimm_spark.maps.space import Space

CORRECTIONS = {"p_tfce": "TFCE", "p_fwe": "family-wise", "p_fdr": "false discovery"}
_MOST_PEAKS = 10


def alpha_of(level: float) -> float:
    """Give the tests' size, so that a level of 0.95 gives exactly 0.05."""
    return round(1 - level, 12)


def of(
    table: pd.DataFrame, tests: pd.DataFrame, tested: list[str], level: float, space: Space | None
) -> dict[str, Any]:
    """Give the findings as the JSON has them. A term of one coefficient has no joint test beside that one's."""
    alpha = alpha_of(level)
    estimates = {name: rows.reset_index(drop=True) for name, rows in table.groupby("name", sort=False)}
    terms = {name: rows.reset_index(drop=True) for name, rows in tests[tests.df > 1].groupby("name", sort=False)}
    return {
        "tested": tested,
        "surviving": [_counts(name, rows, alpha, name in tested) for name, rows in estimates.items()],
        "peaks": [peak for name in tested for peak in _peaks(estimates[str(name)], alpha, space)],
        "joint_tests": [_counts(name, rows, alpha, True) | {"df": rows.df[0]} for name, rows in terms.items()],
        "joint_peaks": [peak for rows in terms.values() for peak in _peaks(rows, alpha, space)],
    }


def _counts(name: Any, rows: pd.DataFrame, alpha: float, is_tested: bool) -> dict[str, Any]:
    counts = {key: int((rows[key] <= alpha).sum()) for key in rows.columns if key.startswith("p_")}
    return {"name": name} | counts | {key: None for key in ("p_fwe", "p_tfce") if key in counts and not is_tested}


def heights(rows: pd.DataFrame) -> Array:
    """Give t, or the statistic of a joint test."""
    return rows["t" if "t" in rows else "statistic"].to_numpy()


def strongest_first(rows: pd.DataFrame, alpha: float) -> Array:
    """Order the locations that have a test by their p-values, with those that survive a family-wise correction first.

    A large t does not come first, since it says little where it has few degrees of freedom.
    """
    survives = (rows.filter(["p_fwe", "p_tfce"]) <= alpha).any(axis=1)
    order = np.lexsort([-np.abs(heights(rows)), rows.p_value, ~survives])
    return order[rows.p_value.notna().to_numpy()[order]]


def regions(rows: pd.DataFrame, survives: Array, alpha: float, space: Space | None) -> pd.DataFrame:
    """Give the row of each region's strongest location, strongest first, with its size and any position.

    A region is of neighbours that survive and have the same sign. A location with no known neighbours is one by itself.
    """
    numbers = np.arange(len(rows))
    patches = [] if space is None else space.patches
    for patch in patches:
        for side in (heights(rows) > 0, heights(rows) <= 0):
            if len(places := patch.places[(survives & side)[patch.places]]):
                components = connected_components(patch.links(survives & side), directed=False)[1]
                numbers[places] = places[np.unique(components, return_index=True)[1]][components]
    order = strongest_first(rows, alpha)
    order = order[survives[order]]
    _, firsts, sizes = np.unique(numbers[order], return_index=True, return_counts=True)
    peaks = order[np.sort(firsts)]
    of_peaks = rows.iloc[peaks].assign(size=sizes[np.argsort(firsts)])
    if not patches:
        return of_peaks
    positions = np.full((len(peaks), 3), np.nan)
    for patch in patches:
        is_here = np.isin(peaks, patch.places)
        positions[is_here] = patch.positions(patch.elements[np.searchsorted(patch.places, peaks[is_here])])
    return of_peaks.assign(**dict(zip("xyz", positions.T, strict=True)))


def _peaks(rows: pd.DataFrame, alpha: float, space: Space | None) -> list[dict[str, Any]]:
    """Give the peaks of the regions that survive some correction, or else the location that is nearest to it."""
    survives = (rows.filter(list(CORRECTIONS)) <= alpha).any(axis=1).to_numpy()
    if not survives.any():
        survives = np.isin(np.arange(len(rows)), strongest_first(rows, alpha)[:1])
    return regions(rows, survives, alpha, space).drop(columns="size").head(_MOST_PEAKS).to_dict("records")
