"""Pooling fits to several imputations of the same data."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from ddimm_spark.errors import InputError, listing
from ddimm_spark.results.estimates import Estimates, legend_of, pooled
from ddimm_spark.results.result import Result, run_of
from ddimm_spark.runs.compatibility import run_differences


def pool(fits: Sequence[Estimates]) -> Estimates:
    if len(fits) < 2:
        raise InputError("pool needs the fits to two or more imputations.")
    for number, other in enumerate(fits[1:], start=2):
        if difference := _difference(fits[0], other):
            raise InputError(
                f"Fits 1 and {number} cannot be pooled: {difference}. Fit each imputation with the same options, or "
                "with like= the first fit."
            )
    if len(sizes := {legend_of(one).facts.get("Responses") for one in fits} - {None}) > 1:
        logging.getLogger("ddimm_spark").warning(
            "ddimm: These fits have different numbers of responses (%s). Unless --subset depends on an imputed "
            "variable, they are not imputations of the same data.",
            listing(sorted(map(str, sizes))),
        )
    return pooled(fits)


def _difference(first: Estimates, other: Estimates) -> str | None:
    if isinstance(first, Result) and isinstance(other, Result):
        ours, theirs = run_of(first), run_of(other)
        if difference := next(run_differences(ours, theirs), None):
            return difference
        if ours.options.subset != theirs.options.subset:
            return f"--subset is {ours.options.subset!r} in one and {theirs.options.subset!r} in the other"
    names = [list(one.params.index) for one in (first, other)]
    if names[0] != names[1]:
        odd = sorted(set(names[0]) ^ set(names[1]))
        return f"only one of them has {odd[0]}" if odd else "their estimates are in different orders"
    return None
