"""What a map has found: how many locations survive each correction, and its peaks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from ddimm_spark.maps.scans import Space

_MOST_PEAKS = 10


def of(table: pd.DataFrame, tested: list[str], level: float, space: Space | None) -> dict[str, Any]:
    """As the JSON has them."""
    alpha, by_name = round(1 - level, 12), dict(iter(table.groupby("name", sort=False)))
    surviving = [
        {
            "name": name,
            **{key: int((rows[key] <= alpha).sum()) for key in ("p_value", "p_fdr")},
            "p_fwe": int((rows.p_fwe <= alpha).sum()) if name in tested else None,
        }
        for name, rows in by_name.items()
    ]
    peaks = [peak for name in tested for peak in _peaks(by_name[name].reset_index(drop=True), alpha, space)]
    return {"tested": tested, "surviving": surviving, "peaks": peaks}


def _peaks(rows: pd.DataFrame, alpha: float, space: Space | None) -> list[dict[str, Any]]:
    """The strongest that survive either correction, or else the one that is nearest to it.

    In a volume, a peak is a voxel whose |t| none of its 26 neighbours exceeds.
    """
    size = (rows.estimate / rows.std_error).abs()
    if space is not None and space.geometry.kind == "volume":
        volume = np.nan_to_num(space.geometry.filled(space.inside, size.to_numpy()))
        size = size.where((volume == scipy.ndimage.maximum_filter(volume, size=3)).ravel()[space.inside])
        voxels = np.column_stack([*np.unravel_index(space.inside, volume.shape), np.ones(len(rows))])
        rows = rows.assign(**dict(zip("xyz", space.geometry.frame[:3] @ voxels.T, strict=True)))
    strongest = rows.loc[size.dropna().sort_values(ascending=False, kind="stable").index]
    surviving = strongest[(strongest.p_fdr <= alpha) | (strongest.p_fwe <= alpha)]
    return (surviving.head(_MOST_PEAKS) if len(surviving) else strongest.head(1)).to_dict("records")
