"""A map from start to finish."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.equations.matrices import ABSORBED, solve_subset
from ddimm_spark.errors import FitError, InputError, listing
from ddimm_spark.maps import enhancing, findings, tabulating
from ddimm_spark.maps.asking import Asked
from ddimm_spark.maps.draws import Draws
from ddimm_spark.maps.fitting import FITTED, REASONS, AtLocations, FittedColumns, RangeFitted, RangeFitter, roll_call
from ddimm_spark.maps.result import Map
from ddimm_spark.maps.scans import count_scans, cut_scans
from ddimm_spark.maps.study import Study, study_of
from ddimm_spark.maps.tables import cut_table
from ddimm_spark.options.maps import MapOptions
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.runs.plain import plain
from ddimm_spark.stages.job import Opened
from ddimm_spark.stages.simplify import unabsorbed

_MANY_DOUBTFUL = 1 / 3  # of the locations; skewed outcomes make about a tenth look so by chance
_OF_THE_OPTIONS = ("formula", "subject", "cluster", "subset", "sampling_weights", "small_sample", "level", "seed")


def fit_map(inputs: Opened, own: MapOptions) -> Map:
    options = inputs.options
    engine = inputs.engine()
    study, source, warnings = study_of(inputs, own)
    if (own.draws + 1) * findings.alpha_of(options.level) < 1:
        warnings.append(
            f"With {own.draws} draws no family-wise p-value can reach {1 - options.level:.4g}. Give more --draws."
        )
    mean = study.encoding.mean
    kept = np.ones(len(mean.columns), dtype=bool)
    asked = Asked.of(own, mean, study.effects, kept)  # so that a slip is refused before any scan is read
    if own.scans:
        cut, space = cut_scans(study, source, engine, own, options.missing_codes.get(study.outcome, ()))
    else:
        cut = cut_table(study, source, engine, own.location)
        space = None

    n_ranges = math.ceil(len(cut.locations) / cut.width)
    n_values = study.n_rows * (len(cut.locations) if study.row_reader else 1)
    ranges = cut.pieces.by_key(engine.tasks(n_ranges, n_values * BYTES_A_VALUE), "reading")
    has_fixed_effects = bool(options.fixed_effects)
    roster, products, lost = ranges.map(partial(roll_call, has_fixed_effects)).total("reading") or (None, None, {})
    if roster is None:
        raise InputError(f"No response is left: {study.outcome} is always missing. Check the columns and --missing.")
    if products is not None:
        products = products[: len(kept), : len(kept)]
        kept, of_dropping = unabsorbed(mean, np.isin(mean.terms, study.effects), products)
        asked = Asked.of(own, mean, study.effects, kept)
        warnings += of_dropping

    draws = Draws(roster, own.draws, options.seed)
    columns = FittedColumns(kept, np.eye(len(kept)) if products is None else _mixes(products, kept), study.factors())
    fitter = RangeFitter(study.family, asked, columns, has_fixed_effects, study.rule, draws, own.tfce)
    pieces = ranges.flat_map(fitter)
    if space is not None and own.tfce:
        fitted, by_tfce = enhancing.enhanced(pieces, space, len(asked.hypotheses), own.draws + 1, engine)
    else:
        fitted = [piece for piece in pieces.collect("fitting locations") if isinstance(piece, RangeFitted)]
        by_tfce = None

    each = AtLocations.empty(len(cut.locations), asked)  # one of a long table may have lost all its rows
    for one in fitted:
        each.put(one.locations, one.each)
    _check_identified(asked, each)
    drawn = tabulating.FamilyWise.of(each.observed, np.max([one.largest for one in fitted], axis=0), by_tfce)
    table = tabulating.of_estimates(asked, each, drawn, cut.locations, options.level)
    tests = tabulating.of_terms(asked, each, drawn, cut.locations)
    members = roster.members[np.any([one.is_used for one in fitted], axis=0)]
    dropped: dict[str, int] = reduce(merge, (one.lost for one in fitted), lost)
    described = {
        "format": 1,
        **{name: getattr(options, name) for name in _OF_THE_OPTIONS},
        **{name: getattr(own, name) for name in ("family", "draws", "tfce")},
        "n_subjects": len(members),
        "n_clusters": len(np.unique(members[:, 1])) if study.cluster else None,
        "n_observations": int(each.counts.sum()),
        "n_locations": len(cut.locations),
        **count_scans(study, own, lost, len(cut.locations)),
        "empty": {REASONS[at]: int(n) for at, n in enumerate(np.bincount(each.reasons)) if n and at != FITTED},
        "dropped": [{"reason": reason, "responses": count} for reason, count in sorted(dropped.items()) if count],
        "reference_levels": {name: level for name, level in mean.references().items() if name not in study.effects},
        "contrasts": asked.contrasts,
        "aliases": asked.aliases,
        **findings.of(table, tests, list(asked.tested), options.level, space),
        "warnings": [*warnings, *_doubts(study, asked, each)],
    }
    return Map(plain(described), table, tests, space)


def _mixes(products: Array, kept: Array) -> Array:
    """Write each column as a mix of those that are kept, as it is within subjects."""
    sizes = np.sqrt(products.diagonal())
    mixes = solve_subset(products, products, kept)
    return np.where(np.abs(mixes) * sizes[:, None] > np.sqrt(ABSORBED) * sizes, mixes, 0)[kept]


def _check_identified(asked: Asked, each: AtLocations) -> None:
    is_fitted = each.reasons == FITTED
    is_unknown = (np.isnan(each.figures[is_fitted, 0]) & ~each.is_infinite[is_fitted]).all(axis=0)
    if is_fitted.any() and is_unknown.any():
        names = np.array(list(asked.estimates))[is_unknown]
        raise FitError(f"No location identifies {listing(names)}: collinear, or constant. Drop a term.")


def _doubts(study: Study, asked: Asked, each: AtLocations) -> Iterator[str]:
    names = np.array(list(asked.estimates))
    unit = "cluster" if study.cluster else "subject"
    if not (is_fitted := each.reasons == FITTED).any():
        yield f"No location could be fitted. Check the outcome, and that at least three {unit}s have it."
        return

    def where(marks: Any) -> str:
        return listing(f"{name} at {n:,}" for name, n in zip(names, marks.sum(axis=0), strict=True) if n)

    is_infinite = each.is_infinite[is_fitted]
    lacks_error = np.isnan(each.figures[is_fitted, 1]) & ~is_infinite
    if (never := lacks_error.all(axis=0)).any():
        yield f"One {unit} alone decides {listing(names[never])}, which so has no error. Merge rare levels."
    if (lacking := lacks_error & ~never).any():
        yield f"The rows of some locations do not determine every coefficient. These are left empty: {where(lacking)}."
    if is_infinite.any():
        yield (
            "At some locations a level has no events, or only events, so that some coefficients are infinite. The "
            f"others come from the remaining rows, and these are left empty: {where(is_infinite)}."
        )
    for at, term in enumerate(asked.terms):
        statistics, nu = each.tests[is_fitted, :, at].T
        if n_untested := np.count_nonzero(np.isfinite(statistics) & np.isnan(nu)):
            yield (
                f"There is no joint test of {term} at {n_untested:,} location(s): too few subjects stand behind its "
                "coefficients. Merge levels, or name single contrasts."
            )
    for name, share in zip(asked.tested, each.is_doubtful[is_fitted].mean(axis=0), strict=True):
        if share > _MANY_DOUBTFUL:
            yield (
                f"{name} sets a third of the rows or fewer apart from the rest, and at {share:.0%} of the locations "
                "their outcomes are skewed and more variable. Its family-wise p-values can then be several times too "
                "small. Transform the outcome, as with log()."
            )
