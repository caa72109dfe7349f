"""What GEE becomes under --propensity or --dropout."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.pieces import CARRIED
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.model import Formula, Model, Needs
from ddimm_spark.equations.scope import Scope
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import Encoding, single_column
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.methods.gee import GEE
from ddimm_spark.options.fit import Options
from ddimm_spark.options.fixed_effects import at_top_level
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Scan
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Frame, n_rows
from ddimm_spark.stages.layers import Layer
from ddimm_spark.weights import dropout
from ddimm_spark.weights.chances import WeightModel
from ddimm_spark.weights.dropout import AFTER_A_GAP, DropoutModel
from ddimm_spark.weights.equations import StackedEquations
from ddimm_spark.weights.treatment import TREATMENT, TreatmentModel
from ddimm_spark.weights.weighting import Weighting

_CATEGORIES = ("C(", "factor(", "as.factor(", "ordered(", "relevel(", "interaction(")


def with_weights(options: Options) -> Model:
    """Give the options' model, with the weights that they ask for."""
    model = options.model
    if not options.has_histories or not isinstance(model, GEE):
        return model
    plain = GEE(model.family, model.link, model.correlation, model.rho, model.alpha)
    if not options.estimates_weights:
        return plain
    return Weighted(
        **vars(plain),
        propensity=options.propensity,
        estimand=options.estimand,
        dropout=options.dropout,
        cap=options.max_weight or np.inf,
        ends_at_event=options.spells is not None,
    )


@dataclass(frozen=True)
class Weighted(GEE, Layer):
    """GEE under estimated weights. The last three fields come from the plan."""

    propensity: str | None = None
    estimand: str = "ate"
    dropout: str | None = None
    cap: float = np.inf
    ends_at_event: bool = False
    applies: bool = True  # false in the model from which it starts, where a weight model's separation shows clearly
    models: tuple[WeightModel, ...] = field(default=(), compare=False)
    n_coefficients: int = 0  # of the mean, with any thresholds
    unit: float = 1.0  # as `StackedEquations` has it

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.models, self.cap)

    def needs(self) -> Needs:
        return super().needs()._replace(condenses=False, counts=False, histories=True)

    def further_formulas(self) -> dict[str, Formula]:
        formulas = {}
        if self.propensity:
            treatment, terms = at_top_level(self.propensity, "~")
            formulas[TREATMENT] = Formula(treatment if treatment.startswith(_CATEGORIES) else f"C({treatment})")
            formulas[TreatmentModel.name] = Formula(terms, is_auxiliary=True)
        if self.dropout:
            formulas[DropoutModel.name] = Formula(self.dropout, is_auxiliary=True)
        return formulas

    def timed(self, clock: Clock, scan: Scan) -> Clock:
        return dropout.with_visits(clock, scan) if self.dropout else clock

    def encoded(self, encoding: Encoding, clock: Clock | None) -> Encoding:
        if not self.dropout or clock is None:
            return encoding
        design = dropout.without_last_time(encoding.designs[DropoutModel.name], clock)
        return replace(encoding, designs=encoding.designs | {DropoutModel.name: design})

    def planned(self, model: Model, plan: Plan, sample: Frame) -> Model:
        models: list[WeightModel] = [TreatmentModel.of(plan, self.estimand)] if self.propensity else []
        if self.dropout:
            models.append(DropoutModel.of(plan, self.ends_at_event))
        n_coefficients = len(plan.parameters.mask) - plan.parameters.n_auxiliary
        return replace(self, models=tuple(models), n_coefficients=n_coefficients, unit=self._dispersion(plan, sample))

    def _dispersion(self, plan: Plan, sample: Frame) -> float:
        """Give the mean square of the Pearson residuals about a constant, roughly."""
        encoding = plan.encoding
        factors = filter(None, [encoding.outcome, encoding.weights])
        rows = complete({name: sample[name] for factor in factors for name in factor.variables})
        dispersion = 0.0
        if encoding.outcome.levels is None and n_rows(rows):
            with suppress(InputError), np.errstate(all="ignore"):  # the rows may yet be dropped
                y = single_column(encoding.outcome, rows).astype(float)
                weights = encoding.prior_weights(rows)
                variance = self.outcome_family().variance(np.array(y.mean()), 0.0)[0]
                dispersion = float(y.var() / variance * (1 if weights is None else weights.mean()))
        return dispersion if 0 < dispersion < np.inf else 1.0

    @property
    def reasons_to_drop(self) -> tuple[str, ...]:
        return (AFTER_A_GAP,)

    def prepared(self, sifted: Sifted) -> Sifted:
        for model in self.models:
            sifted = model.prepared(sifted)
        if self.ends_at_event:  # a spell's variables are needed again for each of its intervals
            return sifted
        carried = {name: values for name, values in sifted.cell.further_variables.items() if name.startswith(CARRIED)}
        return sifted.with_cell(replace(sifted.cell, further_variables=carried))

    def recipes(self) -> list[PartsRecipe]:
        return [model.recipe for model in self.models if isinstance(model, DropoutModel)]

    def starter(self) -> Model | None:
        return replace(self, correlation="independence", rho=None, applies=False) if self.applies else None

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        of_mean = partial(super().bind, scope=scope)
        return StackedEquations(cell, of_mean, self.n_coefficients, self.weighting, self.unit, self.applies)

    def weights(self, cell: Cell, auxiliary: Array) -> tuple[Array, Array]:
        regressions = self.weighting.regressions(cell)
        weights = self.weighting.weights(cell, regressions, auxiliary)
        slopes = np.zeros((cell.n_observations, len(auxiliary)))
        for one in self.weighting.slopes(regressions, auxiliary):
            slopes += one.toarray() if len(one) == len(slopes) else np.repeat(one.toarray(), cell.sizes, axis=0)
        return weights.values, slopes * ~weights.is_capped[:, None]
