"""What GEE becomes where the outcome is Surv(...)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.model import Formula, Model, Needs
from ddimm_spark.equations.scope import Scope
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.methods.gee import GEE
from ddimm_spark.options.fit import Options
from ddimm_spark.options.spells import Spells
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Scan
from ddimm_spark.responses.finding import Located
from ddimm_spark.responses.frame import Frame
from ddimm_spark.stages.layers import Layer, layer_of
from ddimm_spark.survival import spells
from ddimm_spark.survival.equations import IntervalEquations
from ddimm_spark.survival.intervals import Intervals
from ddimm_spark.survival.spells import SpellCutter, Unfolder
from ddimm_spark.survival.timed import TimedVariables


def with_intervals(model: Model, options: Options) -> Model:
    """Wrap the model of the intervals' outcomes, if the options have a time to an event."""
    if options.spells is None or options.interval is None or not isinstance(model, GEE):
        return model
    return Survival(model.family, model.link, inner=model, outcome=options.spells, interval=options.interval)


@dataclass(frozen=True, kw_only=True)
class Survival(GEE, Layer):
    """GEE on the intervals of a time to an event. The last two fields come from the plan."""

    inner: Model
    outcome: Spells
    interval: float | str
    recipe: PartsRecipe | None = field(default=None, compare=False)
    unfolder: Unfolder | None = field(default=None, compare=False)

    @property
    def innermost(self) -> Layer:
        return layer_of(self.inner).innermost

    def intervals(self, plan: Plan) -> Intervals:
        return Intervals.of(self.outcome, self.interval, as_clock=bool(plan.clock and plan.clock.as_clock))

    def needs(self) -> Needs:
        return Needs(sampling_weights=True, histories=True)

    def further_formulas(self) -> dict[str, Formula]:
        return self.inner.further_formulas()

    def further_columns(self) -> list[str]:
        return self.outcome.columns

    def reading(self, data: Located) -> Located:
        column = data.reader.columns.get(self.outcome.stop)
        return Intervals.of(self.outcome, self.interval, as_clock=bool(column and column.as_clock)).reading(data)

    def timed(self, clock: Clock, scan: Scan) -> Clock:
        return layer_of(self.inner).timed(clock, scan)

    def encoded(self, encoding: Encoding, clock: Clock | None) -> Encoding:
        in_terms = {name for design in encoding.designs.values() for name in design.variables}
        if too_early := in_terms & set(encoding.outcome.variables):
            raise InputError(f"The event {min(too_early)} is not known at an interval's start. Drop its term.")
        if timed := [factor.name for factor in encoding.numeric if self.outcome.stop in factor.variables]:
            raise InputError(f"The intervals allow for the follow-up. Leave out the offset or weight {timed[0]}.")
        return layer_of(self.inner).encoded(encoding, clock)

    def planned(self, model: Model, plan: Plan, sample: Frame) -> Model:
        assert plan.clock is not None
        inner = layer_of(self.inner).planned(self.inner, plan, sample)
        timed = [TimedVariables.of(one, self.outcome.stop) for one in (plan.recipe, *layer_of(inner).recipes())]
        unfolder = Unfolder(self.intervals(plan), plan.clock, timed)
        return replace(self, inner=inner, recipe=plan.recipe, unfolder=unfolder)

    def cutter(self, usual: Cutter) -> Cutter:
        return SpellCutter(replace(usual.reader, unfolding=None), usual.plan, usual.model)

    @property
    def reasons_to_drop(self) -> tuple[str, ...]:
        return spells.NO_INTERVAL, spells.ENTERED_LATE, *self.inner.reasons_to_drop

    def prepared(self, sifted: Sifted) -> Sifted:
        assert self.unfolder is not None and self.recipe is not None
        sifted = spells.with_counts(sifted, self.unfolder.intervals, self.unfolder.clock)
        if not len(sifted.ids):
            return sifted
        sifted = self.inner.prepared(sifted)
        return sifted.with_cell(spells.with_design(sifted.cell, self.recipe))

    def starter(self) -> Model | None:
        inner = self.inner.starter()
        return None if inner is None else replace(self, inner=inner)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        unfolder = self.unfolder
        assert unfolder is not None
        return IntervalEquations(cell, lambda chunk: self.inner.bind(unfolder(chunk), scope))

    def responses(self, cell: Cell) -> Iterable[Cell]:
        assert self.unfolder is not None
        return map(self.unfolder, spells.in_chunks(cell))

    def averaged(self, cell: Cell) -> Iterable[Cell]:
        """Give the rows over which a risk is averaged: the subjects, each as it is in its first interval."""
        firsts = cell.subset(np.arange(cell.n_subjects + 1), cell.starts[:-1], slice(None))
        return replace(firsts, counts=None, spread=None).chunks

    def weights(self, cell: Cell, auxiliary: Array) -> tuple[Array, Array]:
        return layer_of(self.inner).weights(cell, auxiliary)
