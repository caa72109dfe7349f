"""How near a combination of stored runs is to one fit of all their data, which it cannot go back to.

Each run drew its straight line at its own root, and weighted its responses by what it had estimated itself. Both put
the combination off, by amounts that shrink with the effective number of subjects, (Σe²)² / Σe⁴ over their influences.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ddimm_spark.equations.model import Model
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.gmm import one_pass
from ddimm_spark.gmm.rules import average_of
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.inference.combination import Combination
from ddimm_spark.stages.combine import ScoredGroups

_SCALES = ("scale", "clipped_variance", "sign_variance")  # on which no weight depends


def doubts(sums: ScoredGroups, combination: Combination, model: Model, is_ordinary: bool) -> Iterator[str]:
    """Warn if the combination may be off by a visible share of a standard error."""
    if is_ordinary or any(cell.point != "own" for cell in sums.cells):
        error = _error(sums, combination, model)
        whose = "the runs'"
    else:  # one fit would have drawn the same lines
        error = one_pass.curvature_error(sums.cells, average_of(sums.moments, sums.setting))
        whose = "the cells'"
    return one_pass.off_the_lines(error, whose, "One fit of all the data would put that right.")


def _error(sums: ScoredGroups, combination: Combination, model: Model) -> float:
    parameters = sums.setting.parameters
    df = combination.estimate.part(np.flatnonzero(~parameters.is_fixed_effect[parameters.mask])).supported_df
    n_effective = max(np.nanmin(df, initial=combination.n_clusters), 1) / 3  # df is three times it
    by_block: dict[int, list[Summary]] = {}
    for cell in sums.cells:
        by_block.setdefault(cell.block, []).append(cell)
    of_weights = max(_by_own_weights(cells, model, parameters, n_effective) for cells in by_block.values())
    return of_weights + one_pass.curvature_error(sums.cells, average_of(sums.moments, sums.setting), n_effective)


def _by_own_weights(cells: Sequence[Summary], model: Model, parameters: Parameters, n_effective: float) -> float:
    """Weights that are off by a share s move an estimate by about s standard errors.

    A change in rho moves them by that change over 1 − rho². Any other estimate is off by 1 / √n in each further run.
    """
    n_further = len({cell.theta.tobytes() for cell in cells}) - 1
    names = [name for name in cells[0].nuisance_names[len(parameters.per_block) :] if name not in _SCALES]
    n_estimated = sum(name != "rho" for name in names)
    error = np.sqrt(n_further) * (np.sqrt(n_estimated / n_effective) + model.drift(parameters.n_effects, n_effective))
    if "rho" in names:
        at_one_lag = np.array([np.abs(cell.working[-1]) ** (cells[0].lag / cell.lag) for cell in cells])
        rho = np.copysign(at_one_lag, [cell.working[-1] for cell in cells])
        sizes = [cell.n_observations for cell in cells]
        mean = np.average(rho, weights=sizes)
        error += np.sqrt(np.average((rho - mean) ** 2, weights=sizes)) / (1 - mean**2)
    return float(error)
