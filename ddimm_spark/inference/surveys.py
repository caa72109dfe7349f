"""Whether a survey's design leaves the coefficients a variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import FitError
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.rules import Setting
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.support import fewest_subjects, rounding
from ddimm_spark.inference import replicates
from ddimm_spark.inference.designs import Replicates, SamplingDesign, Strata
from ddimm_spark.inference.estimate import Inference


def check(
    design: SamplingDesign, estimate: Inference, cells: Sequence[Summary], total: Callable[..., Any], setting: Setting
) -> list[str]:
    """Refuse a fit with no error at all, and give warnings. `total` adds up a function over the groups."""
    parameters = setting.parameters
    names = np.array(setting.parameters.names)
    lacking = (estimate.most_df <= 0) & np.isfinite(estimate.theta)
    warnings: list[str] = []
    if isinstance(design, Replicates):
        cause = (
            "the rows that identify it lie in one PSU, so the replicates give them no weight or weight them all alike"
        )
        warnings += replicates.doubts(cells)
    else:
        cause = "the rows in the analysis lie in no more than one PSU of each stratum"
    if lacking.any():
        words = f"No standard error can be had for {parameters.words(names[lacking])}: {cause}."
        if (estimate.most_df <= 0).all() and not setting.extends_a_run:
            raise FitError(f"{words} Widen --subset, or check the design's columns.")
        warnings.append(f"{words} Merge rare levels.")
    elif isinstance(design, Strata) and design.has_psus:
        carriers = total(partial(_carriers, parameters, len(design.strata)))
        if (single := fewest_subjects((carriers > 0).sum(axis=0), parameters) == 1).any():
            warnings.append(
                f"A single PSU carries {parameters.words(names[single])}, or the reference level. Its own variation is "
                "then left out, so the standard error is too small. Merge rare levels."
            )
    return warnings


def _carriers(parameters: Parameters, n_units: int, group: Group) -> csr_array:
    """How many subjects of each unit have a score for each of the indicators."""
    scores = group.scores(added=True)
    indicators = parameters.indicators[parameters.mask]
    units = group.units()
    assert units is not None
    marks = scores.transformed(indicators).beyond(rounding(np.sqrt(scores.squares()), indicators))
    return csr_array((np.ones(len(units)), (units, np.arange(len(units)))), shape=(n_units, len(units))) @ marks


def count_subjects(group: Group) -> dict[int, int]:
    """Count the group's subjects in each unit."""
    units = group.units()
    assert units is not None
    return dict(zip(*(part.tolist() for part in np.unique(units, return_counts=True)), strict=True))
