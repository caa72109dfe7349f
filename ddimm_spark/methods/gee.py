"""Generalised estimating equations (Liang and Zeger, 1986)."""

from __future__ import annotations

from dataclasses import dataclass

from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Unstructured
from ddimm_spark.equations.families import FAMILIES, Family
from ddimm_spark.equations.gaussian.condensed import CondensedEquations
from ddimm_spark.equations.gaussian.cross_products import CrossProducts
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.pearson import PearsonEquations
from ddimm_spark.equations.scope import Scope


@dataclass(frozen=True)
class GEE(Model):
    """A marginal mean model with a working correlation. Linear in block length."""

    name = "gee"

    family: str = model.family_option()
    link: str | None = model.link_option()
    correlation: str = model.correlation_option()
    rho: float | None = model.rho_option()
    alpha: float | None = model.alpha_option()

    def outcome_family(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha)

    def needs(self) -> Needs:
        if self.correlation == "unstructured":
            return Needs(order=True, times=Unstructured.MOST_TIMES, memory=8, curves=True)
        family = self.outcome_family()
        adds_up = self.correlation == "independence" and not family.estimates_alpha  # response by response
        any_mean_will_do = family.is_linear or (family.link.unitless and not family.can_reach_edge)
        return Needs(
            order=self.correlation == "ar1",
            condenses=family.is_linear,
            counts=adds_up and any_mean_will_do,
            curves=True,
            one_block=not adds_up,
        )

    def fallback(self) -> tuple[Model, str] | None:
        return model.under_independence(self)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return PearsonEquations(cell, self.outcome_family(), CORRELATIONS[self.correlation].of(scope.extent, self.rho))

    def bind_cross_products(self, products: CrossProducts, scope: Scope) -> Equations:
        return CondensedEquations(products, CORRELATIONS[self.correlation].of(scope.extent, self.rho))
