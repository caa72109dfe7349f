"""Fixing the encoding once for all cells: levels and knots from the scan, and the working basis from a sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import InputError
from ddimm_spark.formulas import learn
from ddimm_spark.formulas.conditioning import working_basis
from ddimm_spark.formulas.design import Design, Factor, check_values
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.request import LAG, Request
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.limits import check_levels
from ddimm_spark.plan.scan import Scan, Scanner
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Frame, Labels, n_rows, select
from ddimm_spark.responses.reader import IN_SUBSET

_FEWEST_LEVELS_OF_AN_ID = 10
_EXAMPLE_LAGS = 101
_ROWS_FOR_BASIS = 4000


class GivenLevels(NamedTuple):
    """The levels of a whole, for data that are a part of it and may lack some. Any not given are the data's own."""

    of_factors: Mapping[str, list[Any]]
    of_outcome: list[Any] | None


def _levels(request: Request, scanner: Scanner, scan: Scan, given: GivenLevels | None) -> dict[str, list[Any]]:
    levels = {}
    for factor in scanner.categories:
        seen = (scan.levels or {})[factor.name]
        check_levels(len(seen), factor.name, scanner.use_of(factor))
        may_be_id = scanner.use_of(factor) == "term" and not scanner.cluster and len(seen) >= _FEWEST_LEVELS_OF_AN_ID
        if may_be_id and scan.subjects is not None and len(seen) >= scan.subjects.count:
            effects = f"{scanner.reader.subject.replace(',', '^')} + {'^'.join(factor.variables)}"
            doubt = "" if scanner.time in factor.variables else " If it is an id, drop the term."
            raise InputError(
                f"{factor.name} has {len(seen):,} levels for {scan.subjects.count:,} subjects.{doubt} If it names the "
                f"periods, make it a fixed effect, as in 'y ~ x | {effects}'."
            )
        column = scanner.reader.columns.get(factor.variables[0]) if factor.variables else None
        fewest = 1 if given or factor.name in request.effects else 2
        own = learn.ordered_levels(factor, seen, column.order if column else (), fewest)
        levels[factor.name] = given.of_factors.get(factor.name, own) if given else own
    return levels


def encoding(
    request: Request,
    scanner: Scanner,
    scan: Scan,
    clock: Clock | None,
    options: Options,
    given: GivenLevels | None = None,
) -> Encoding:
    """Fix the levels and knots of every formula, so that all tasks build the same columns."""
    levels = _levels(request, scanner, scan, given)
    reader = scanner.reader
    learned: Frame = dict(scan.sample.frame) if scan.sample else {}
    for name, values in learned.items():  # the sample holds each variable's extremes
        if not isinstance(values, Labels):
            check_values(values, name)
    designs = {
        part: learn.learn(terms, levels, partial(_examples, part, learned, scan, clock), request.effects)
        for part, terms in request.formulas.items()
    }
    if options.fixed_effects:
        designs["mean"] = _without_intercept(designs["mean"], request.effects)
    outcome = request.outcome
    column = reader.columns.get(request.outcome.variables[0])
    modelled = (column.modelled or None) if column and expression(outcome.code).is_variable else None
    if scanner.ordinal is not None:
        seen = (scan.levels or {})[outcome.name]
        declared = column.order if column else ()
        outcome = replace(outcome, levels=(given and given.of_outcome) or learn.outcome_levels(outcome, seen, declared))
        modelled = None
    return Encoding(outcome, designs, request.offset, request.weights, modelled, request.sampling, request.replicates)


def _without_intercept(mean: Design, effects: Sequence[str]) -> Design:
    if all(term in (*effects, "Intercept") for term in mean.terms):
        raise InputError("The formula has only fixed effects. Name a term before the |, as in 'y ~ x | id'.")
    return replace(mean, columns=[column for column in mean.columns if column.parts])


def _examples(part: str, learned: Frame, scan: Scan, clock: Clock | None, factor: Factor) -> Frame:
    """Values from which a factor learns its knots. Those of `lag` are spread evenly over the span of time."""
    frame = {name: learned[name] for name in factor.variables if name in learned}
    if LAG in factor.variables and LAG not in frame and part != "mean" and scan.times and clock:
        span = (scan.times.last - scan.times.first) / clock.step * clock.step_in_units
        frame[LAG] = np.linspace(0, span, n_rows(frame) if frame else _EXAMPLE_LAGS)
    return frame


def parameters(encoding: Encoding, request: Request, options: Options, sample: Frame) -> Parameters:
    mean = encoding.mean
    names = {part: design.names for part, design in encoding.designs.items()}
    shared = options.model.parameters(names | {"outcome": [str(level) for level in encoding.outcome.levels or ()]})
    shared |= {column.name: False for column in mean.columns if column.term in request.per_block}
    if not any(shared.values()):
        raise InputError("--per-block leaves no coefficient for the blocks to share. Keep at least one term out of it.")
    auxiliary = [part for part, formula in options.model.further_formulas().items() if formula.is_auxiliary]
    shared |= {f"{part}:{name}": True for part in auxiliary for name in names[part]}
    parameters = Parameters(
        is_shared=shared,
        basis=np.eye(len(shared)),
        terms=mean.terms,
        ordinal=options.ordinal,
        unit="cluster" if options.clustered_by else "subject",
        effects=request.effects,
        n_auxiliary=sum(len(names[part]) for part in auxiliary),
    )
    if options.model.needs().linear and not options.fixed_effects:
        for part in ("mean", *auxiliary):
            places = np.arange(len(mean.columns)) if part == "mean" else parameters.places_of(part)
            design = encoding.designs[part]
            is_curve = np.isin(design.terms, request.curves if part == "mean" else [])
            basis = _basis(design, sample, options.subject, parameters.mask[places], is_curve)
            parameters.basis[np.ix_(places, places)] = basis
    return parameters


def _basis(design: Design, sample: Frame, subject: str, is_shared: Array, is_curve: Array) -> Array:
    rows = complete({name: sample[name] for name in (*design.variables, subject)})
    if IN_SUBSET in sample and n_rows(chosen := complete({name: sample[name] for name in (*rows, IN_SUBSET)})):
        rows = chosen
    if n_rows(rows):
        rows = select(rows, slice(None, None, 1 + n_rows(rows) // _ROWS_FOR_BASIS))
        with suppress(InputError):  # about rows that may yet be dropped; if they are not, the cut will say so
            return working_basis(design, rows, is_shared, is_curve)
    return np.eye(len(design.columns))
