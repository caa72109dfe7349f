"""Warnings of coefficients that few subjects decide."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import EVENTS, OWN
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import listing
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.freedom import TOO_FEW

_DECISIVE = 0.25  # of the largest share, for a subject to be named beside the one that has it
_MOST_WARNINGS = 3
_MATCHED_SET = 4  # subjects, on average, up to which a category's levels look like matched sets
_ENOUGH_SETS = 5


def few_subjects(estimate: Inference, ids: Sequence[str], parameters: Parameters, n: int) -> Iterator[str]:
    """Warn of coefficients that few subjects decide. `ids` name those with shares, and `n` counts all."""
    shown = np.flatnonzero(~parameters.is_hidden[parameters.mask] & (estimate.most_df > 0))
    estimate = estimate.part(shown)
    names = np.array(parameters.names)[shown]
    df = estimate.supported_df
    terms = np.array([*parameters.terms, *[""] * len(parameters.mask)])[: len(parameters.mask)][parameters.mask][shown]
    for term in _matched_sets(terms, df, parameters, n):
        df = np.where(terms == term, np.inf, df)
        yield (
            f"{term} has a level for every few {parameters.unit}s, which makes the other errors too large. If these "
            f"were matched, leave it out of the formula and name its column as --cluster."
        )
    by_cause: dict[str, list[str]] = {}
    for at in np.flatnonzero(np.isnan(df)).tolist():
        by_cause.setdefault(cause(estimate, at, ids, parameters.unit), []).append(names[at])
    causes = list(by_cause.items())
    if len(causes) > _MOST_WARNINGS:
        others = [name for _, lacking in causes[_MOST_WARNINGS - 1 :] for name in lacking]
        causes[_MOST_WARNINGS - 1 :] = [(f"each rests on a single {parameters.unit} too, or nearly so", others)]
    for why, lacking in causes:
        remedy = parameters.remedy(lacking, "Merge or correct rare levels, or drop the term.")
        yield f"No standard error can be had for {parameters.words(lacking)}: {why}. {remedy}"
    if (few := df < min(TOO_FEW, estimate.stated_df or np.inf)).any():
        remedy = parameters.remedy(names[few], "Merge rare levels, or look for extreme values.")
        words = parameters.words(names[few])
        yield f"Too few {parameters.unit}s carry {words}, so do not rely on the intervals. {remedy}"


def _matched_sets(terms: Array, df: Array, parameters: Parameters, n: int) -> Iterator[str]:
    """Find the categories whose many levels each have a few subjects."""
    if not parameters.curves:
        for term, count in zip(*np.unique(terms, return_counts=True), strict=True):
            has_many = term and ":" not in term and count >= _ENOUGH_SETS and _MATCHED_SET * (count + 1) >= n
            if has_many and np.median(np.nan_to_num(df[terms == term])) < 2 * _MATCHED_SET:
                yield str(term)


def cause(estimate: Inference, at: int, ids: Sequence[str], unit: str) -> str:
    """Say on whom an estimate without an error rests."""
    shares = estimate.shares
    if shares is None or not len(shares.kinds):
        return f"too few {unit}s stand behind it"
    own = np.abs(shares.of_each(np.array([at]))[:, 0])
    is_own = shares.kinds == OWN
    kind = OWN if own[is_own].max(initial=0) > 0.5 else shares.kinds[np.argmax(own)]
    own = np.where(shares.kinds == kind, own, 0)
    places = shares.deletions.subjects[shares.starts[:-1]][own >= _DECISIVE * own.max()]
    subjects = sorted(ids[place] for place in places)
    who = f"subject{'s' * (len(subjects) > 1)} {listing(subjects)}"
    if unit != "subject":
        who = f"the {unit}{'s' * (len(subjects) > 1)} of {who}"
    if kind == OWN:
        return f"it rests on {who}"
    return f"it rests on the {'events' if kind == EVENTS else 'responses without an event'} of {who}"
