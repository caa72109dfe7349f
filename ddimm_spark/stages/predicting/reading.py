"""Reading a fit's variables from its own data again, or from other data."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.request import roles
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.finding import Found, find_variables, other_tables
from ddimm_spark.responses.frame import Frame, n_rows, select
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source, Split
from ddimm_spark.sources.sought import tidy
from ddimm_spark.stages.job import opened

Summing = Callable[[Frame, Array], Any]  # from complete rows and their weights to something that adds up


def find(source: Source, plan: Plan, options: Options, needed: Collection[str], as_fitted: bool = False) -> Found:
    """The fit's variables in these data, and any others that are `needed`. The rest are read if they are there.

    Tables of covariates are joined if the data lack something, or to use the same rows `as_fitted`.
    """
    encoding = plan.encoding
    wanted = roles(options, encoding.outcome, {"mean": encoding.mean.factors}, encoding.numeric)
    optional = wanted.keys() - set(needed)
    labels = (optional - {options.subject, options.time}) | (set(needed) - wanted.keys())
    wanted |= dict.fromkeys(labels, "label")  # whatever they hold will do
    wanted |= {f.variables[0]: "number" for f in encoding.mean.factors if f.levels is None and f.code == f"`{f.name}`"}
    if plan.clock is not None and plan.clock.levels and options.time:
        wanted[options.time] = "label"  # the plan knows their order
    try:
        found = find_variables(source, [], wanted, options, optional)
    except InputError:
        if not options.covariates:
            raise
        found = None
    if found is None or (as_fitted and options.covariates):
        found = find_variables(source, other_tables(options), wanted, options, optional)
    return found._replace(reader=plan.pinned(found.reader))


def total(data: Any, plan: Plan, options: Options, needed: Sequence[str], summing: Callable[[Frame], Summing]) -> Any:
    """A sum over the responses that a fit would use, in one pass. `summing` is first shown a sample of them."""
    weights = [name for factor in plan.encoding.all_weights for name in factor.variables]
    with opened(data, options) as inputs:
        found = find(
            inputs.source,
            plan,
            options,
            [*needed, *weights],
            as_fitted=options.subject in map(tidy, inputs.source.names),
        )
        reader = found.reader
        splits = inputs.engine().splits(inputs.source, reader.stored(reader.variables), reader.width)
        summed = splits.flat_map(partial(_of_split, reader, plan, summing(found.sample))).total("averaging")
    if summed is None:
        raise InputError("No response is left: every row lacks some variable. Check the columns and --missing.")
    return summed


def _of_split(reader: Reader, plan: Plan, summing: Summing, item: tuple[int, Split]) -> Iterator[Any]:
    for frame in map(complete, reader.frames(item[1], reader.variables)):
        weights = plan.encoding.total_weights(frame)
        if weights is None:
            weights = np.ones(n_rows(frame))
        if weights.any():
            used = slice(None) if weights.all() else weights > 0
            yield summing(select(frame, used), weights[used])
