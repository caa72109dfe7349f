"""A map from start to finish."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.errors import FitError, InputError, listing
from ddimm_spark.gmm.distributions import t_below, t_quantile
from ddimm_spark.maps import findings
from ddimm_spark.maps.draws import Draws, family_wise
from ddimm_spark.maps.fitting import FITTED, REASONS, TOO_FEW, AtLocations, RangeFitted, RangeFitter, roll_call
from ddimm_spark.maps.result import Map
from ddimm_spark.maps.scans import cut_scans
from ddimm_spark.maps.study import Study, study_of
from ddimm_spark.maps.tables import cut_table
from ddimm_spark.options.maps import MapOptions
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.runs.plain import plain
from ddimm_spark.stages.job import Opened

_MANY_DOUBTFUL = 1 / 3  # of the locations; skewed outcomes make about a tenth look so by chance


def fit_map(inputs: Opened, own: MapOptions) -> Map:
    options, (study, source, warnings), engine, space = inputs.options, study_of(inputs, own), inputs.engine(), None
    if own.scans:
        codes = options.missing_codes.get(study.outcome, ())
        cut, space = cut_scans(study, source, engine, own.scans[1], own.mask, codes)
    else:
        cut = cut_table(study, source, engine, own.location)
    n_ranges = math.ceil(len(cut.locations) / cut.width)
    n_values = study.n_rows * (len(cut.locations) if study.row_reader else 1)
    ranges = cut.pieces.by_key(engine.tasks(n_ranges, n_values * BYTES_A_VALUE), "reading")
    roster, lost = ranges.map(roll_call).total("reading") or (None, {})
    if roster is None:
        raise InputError(f"No response is left: {study.outcome} is always missing. Check the columns and --missing.")

    fitter = RangeFitter(study.family, study.tested, Draws(roster, own.draws, options.seed), options.small_sample)
    fitted = ranges.flat_map(fitter).collect("fitting locations")
    each = _in_order(fitted, len(cut.locations))
    table = _table(study, each, np.max([one.largest for one in fitted], axis=0), cut.locations, options.level)
    described = {
        "format": 1,
        **{name: getattr(options, name) for name in ("formula", "subject", "cluster", "subset", "level", "seed")},
        **{"family": own.family, "draws": own.draws, "small_sample": options.small_sample},
        "n_subjects": len(roster.members),
        "n_clusters": len(roster.units) if study.cluster else None,
        "n_observations": int(each.counts.sum()),
        "n_locations": len(cut.locations),
        "empty": {REASONS[at]: int(n) for at, n in enumerate(np.bincount(each.reasons)) if n and at != FITTED},
        "dropped": [{"reason": reason, "responses": count} for reason, count in sorted(lost.items()) if count],
        "reference_levels": study.encoding.mean.references(),
        **findings.of(table, [study.encoding.mean.names[at] for at in study.tested], options.level, space),
        "warnings": [*warnings, *_doubts(study, each)],
    }
    return Map(plain(described), table, space)


def _in_order(fitted: Sequence[RangeFitted], count: int) -> AtLocations:
    """A location of a long table may have lost all its rows, and so have reached no task."""
    found = AtLocations(*map(np.concatenate, zip(*(one.each for one in fitted), strict=True)))
    whole = []
    for values, absent in zip(found, (0, TOO_FEW, 0, np.nan, np.nan, False), strict=True):
        whole.append(np.full((count, *values.shape[1:]), absent, values.dtype))
        whole[-1][found.locations] = values
    return AtLocations(*whole)


def _table(study: Study, each: AtLocations, largest: Array, locations: list[Any], level: float) -> pd.DataFrame:
    """The family-wise p-value is the larger of the two kinds', and never below the location's own."""
    names, (estimate, error, df) = study.encoding.mean.names, each.figures.transpose(1, 2, 0)
    if (each.reasons == FITTED).any() and (unknown := np.isnan(estimate).all(axis=1)).any():
        raise FitError(
            f"No location identifies {listing(np.array(names)[unknown])}: collinear, or constant. Drop a term."
        )
    reach, p_value = t_quantile((1 + level) / 2, df) * error, 2 * t_below(-np.abs(estimate / error), df)
    p_fdr, p_fwe = np.full((2, *p_value.shape), np.nan)
    for adjusted, own, known in zip(p_fdr, p_value, ~np.isnan(p_value), strict=True):
        adjusted[known] = scipy.stats.false_discovery_control(own[known]) if known.any() else []
    for at, column in enumerate(study.tested):
        kinds = zip(np.nan_to_num(each.observed[:, at], nan=np.inf).T, largest[at], strict=True)
        p_fwe[column] = np.max([p_value[column], *(family_wise(*kind) for kind in kinds)], axis=0)
    figures = {"estimate": estimate, "std_error": error, "ci_low": estimate - reach, "ci_high": estimate + reach}
    figures |= {"p_value": p_value, "p_fdr": p_fdr, "p_fwe": p_fwe}
    keys = pd.MultiIndex.from_product([names, locations], names=["name", "location"]).to_frame(index=False)
    return keys.assign(**{name: values.ravel() for name, values in figures.items()})


def _doubts(study: Study, each: AtLocations) -> Iterator[str]:
    names, is_fitted = np.array(study.encoding.mean.names), each.reasons == FITTED
    if not is_fitted.any():
        yield "No location could be fitted. Check the outcome, and how many subjects have it."
        return
    if (without := np.isnan(each.figures[is_fitted, 1]).all(axis=0)).any():
        unit = "cluster" if study.cluster else "subject"
        yield f"One {unit} alone decides {listing(names[without])}, which so has no error. Merge rare levels."
    lacking = np.isnan(each.figures[is_fitted, 1]).sum(axis=0) * ~without
    if lacking.any():
        where = listing(f"{name} at {n:,}" for name, n in zip(names, lacking, strict=True) if n)
        yield f"The rows of some locations do not determine every coefficient. These are left empty: {where}."
    for name, share in zip(names[study.tested], each.is_doubtful[is_fitted].mean(axis=0), strict=True):
        if share > _MANY_DOUBTFUL:
            yield (
                f"At {share:.0%} of the locations, the smaller group of {name} has outcomes that are skewed and more "
                "variable than the other's. Its family-wise p-values can then be several times too small. Transform "
                "the outcome, as with log(), or compare groups of more equal size."
            )
