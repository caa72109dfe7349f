"""Each subject's share of the information on a mix of curves, at each time.

With Mᵢ the subject's Σ w x x' near that time, for the curves' columns x, and c the mix, it is v' Mᵢ v / v' M v, where
M = Σ Mᵢ and v = inv(M) c. So in the difference of two arms, a subject of the smaller counts for more.
"""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.runs.run import Run


def shares(run: Run, ticks: Array, mixes: Array, some: slice) -> Array:
    """Give the shares, with a row a subject and a column for `some` of the times.

    `mixes` has a row a time, of the weight of each curve. The shares are equal in a run that does not hold the
    subjects' information.
    """
    plan, information, n = run.plan, run.combination.on_curves, run.combination.n_clusters
    ticks, mixes = ticks[some], mixes[some]
    assert plan.curves is not None
    if information is None:
        return np.full((n, len(ticks)), 1 / n)
    basis = plan.curves.splines.at(ticks).dense
    count = len(plan.parameters.curves)
    whole = np.einsum("klj,tj->tkl", information.sum(axis=0).reshape(count, count, -1), basis)
    scale = np.sqrt(np.abs(np.einsum("tkk->tk", whole))) + np.sqrt(TINY)
    inverse = np.linalg.pinv(whole / scale[:, :, None] / scale[:, None, :])
    v = np.einsum("tkl,tl->tk", inverse, mixes @ plan.parameters.curve_basis / scale) / scale
    own = np.maximum(information @ np.einsum("tk,tl,tj->kljt", v, v, basis).reshape(-1, len(ticks)), TINY)
    return own / own.sum(axis=0)
