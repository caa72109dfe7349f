"""Whether a survey's design leaves the coefficients a variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import FitError, listing
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.rules import Setting
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.support import rounding
from ddimm_spark.inference import replicates
from ddimm_spark.inference.designs import Replicates, SamplingDesign, Strata
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.freedom import TOO_FEW

_DOMINANT, _TIMES_THE_AVERAGE = 0.75, 10  # the leverage from which a subject gets a warning


def in_one_psu(
    design: SamplingDesign, theta: Array, cells: Sequence[Summary], total: Callable[..., Any], parameters: Parameters
) -> Array:
    """Give, as columns, the directions of the coefficients that a single PSU carries: its own levels or variables.

    It has no residual in them. `total` adds up a function over the groups.
    """
    indicators = parameters.indicators[parameters.mask]
    is_lone = np.zeros(indicators.shape[1], dtype=bool)
    if isinstance(design, Replicates):
        is_lone = replicates.weighted_alike(cells, theta, indicators)
    elif isinstance(design, Strata) and design.has_psus:
        is_lone = (total(partial(_carriers, parameters, len(design.strata))) > 0).sum(axis=0) == 1
    return parameters.shared_basis @ indicators[:, is_lone]


def check(
    design: SamplingDesign, estimate: Inference, of_subjects: Inference, cells: Sequence[Summary], setting: Setting
) -> list[str]:
    """Refuse a fit with no error at all, and give warnings. `of_subjects` does not allow for what one PSU carries."""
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
    is_shown = ~parameters.is_hidden[parameters.mask]
    if (single := is_shown & np.isnan(estimate.df) & ~np.isnan(of_subjects.df)).any():
        warnings.append(
            f"No standard error can be had for {parameters.words(names[single])}: a single PSU carries it, or the "
            "reference level. Merge rare levels."
        )
    return warnings


def dominant_subjects(leverages: Array, ids: Sequence[str], estimate: Inference, n: int) -> Iterator[str]:
    """Warn of a subject whose weight outdoes its fellows', which leaves it next to no residual.

    `leverages` are the tr(inv(A) Aᵢ) of the subjects with these `ids`, among n. They add up to the coefficients.
    """
    is_dominant = leverages > max(_DOMINANT, _TIMES_THE_AVERAGE * len(estimate.theta) / n)
    if is_dominant.any() and (estimate.supported_df >= TOO_FEW).all():  # otherwise there is a warning already
        yield (
            f"Subject {listing(sorted(np.array(ids)[is_dominant]))} has most of the weight behind some estimate, so "
            "the errors are too small. Check its sampling weight and its values."
        )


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
