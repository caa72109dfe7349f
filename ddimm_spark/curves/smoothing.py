"""The smoothed line: θ = inv(A + Ω) A θ̂, where Ω penalises each curve's second differences.

Each curve's weight minimises (θ − θ̂)' A (θ − θ̂) + 2 tr(inv(A + Ω) V), which estimates the risk on a new subject.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.splines import Splines

_SWEEPS = 3  # over the curves, each weight being chosen with the others held
_N_WEIGHTS = 200  # that are tried ...
_BEYOND = 1000  # ... to this factor beyond those that halve the roughest and the smoothest shapes
_NULL = 1e-12  # an eigenvalue this small beside the largest is zero


def second_differences(splines: Splines) -> Array:
    """A matrix D with |Dθ|² near the integral of the curve's squared second derivative. A line costs nothing."""
    centres = splines.centres
    identity = np.eye(splines.count)
    if splines.period:
        centres = np.append(centres, centres[:2] + splines.period)
        identity = np.vstack([identity, identity[:2]])
    gaps = np.diff(centres) / np.ptp(centres)
    slopes = np.diff(identity, axis=0) / gaps[:, None]
    return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]


def smoothed(theta: Array, covariance: Array, information: Array, curves: Sequence[Array], splines: Splines) -> Array:
    """Give the smoothed θ. `information` is A, and `curves` has the places of each curve's splines in θ."""
    differences = second_differences(splines)
    scale = np.sqrt(information.diagonal())
    a = information / np.outer(scale, scale)
    estimate, v = theta * scale, a @ (covariance * np.outer(scale, scale)) @ a
    penalties = [differences @ np.eye(len(theta))[places] / scale for places in curves]
    weights = np.zeros(len(curves))

    def penalised() -> Array:
        return a + sum(weight * d.T @ d for weight, d in zip(weights, penalties, strict=True))

    for _ in range(_SWEEPS):
        for at, d in enumerate(penalties):
            weights[at] = 0
            weights[at] = _best_weight(np.linalg.inv(penalised()), d, a, v, estimate)
    return np.linalg.solve(penalised(), a @ estimate) / scale


def _best_weight(inverse: Array, d: Array, a: Array, v: Array, estimate: Array) -> float:
    """With M the `inverse` so far and D M D' = Q diag(e) Q', adding λ D'D takes G diag(λ / (1 + λe)) G' from M.

    Here G = M D' Q. So every λ on a grid costs only a few products.
    """
    values, vectors = np.linalg.eigh(d @ inverse @ d.T)
    kept = values > _NULL * values[-1]
    values = values[kept]
    g = inverse @ d.T @ vectors[:, kept]
    weights = np.geomspace(1 / (_BEYOND * values[-1]), _BEYOND / values[0], _N_WEIGHTS)
    taken = weights[:, None] / (1 + weights[:, None] * values)
    moves = inverse @ a @ estimate - estimate - (taken * (g.T @ a @ estimate)) @ g.T
    risks = np.sum(moves @ a * moves, axis=1) - 2 * taken @ np.sum(g * (v @ g), axis=0)
    return float(weights[np.argmin(risks)])
