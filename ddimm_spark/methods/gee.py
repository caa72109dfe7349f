"""Generalised estimating equations (Liang and Zeger, 1986)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Unstructured
from ddimm_spark.equations.families import FAMILIES, Family, Ordinal
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.ordinal import OrdinalEquations
from ddimm_spark.equations.pearson import PearsonEquations
from ddimm_spark.equations.scope import Scope
from ddimm_spark.errors import InputError


@dataclass(frozen=True)
class GEE(Model):
    """A marginal mean model with a working correlation. Linear in block length."""

    name = "gee"

    family: str = model.family_option()
    link: str | None = model.link_option()
    correlation: str = model.correlation_option()
    rho: float | None = model.rho_option()
    alpha: float | None = model.alpha_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family == "ordinal" and self.correlation != "independence":
            raise InputError(
                f"--family ordinal takes no --correlation {self.correlation}. Its errors allow for any correlation as "
                "it is; to gain precision from it, name --blocks."
            )

    def outcome_family(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha)

    def needs(self) -> Needs:
        if self.correlation == "unstructured":
            return Needs(order=True, times=Unstructured.MOST_TIMES, memory=8, curves=True, sampling_weights=True)
        family = self.outcome_family()
        if isinstance(family, Ordinal):
            return Needs(curves=True, sampling_weights=True)
        adds_up = self.correlation == "independence" and not family.estimates_alpha  # response by response
        any_mean_will_do = family.is_linear or (family.link.unitless and not family.can_reach_edge)
        return Needs(
            order=self.correlation == "ar1",
            condenses=family.is_linear,
            counts=adds_up and any_mean_will_do,
            curves=True,
            sampling_weights=True,
        )

    def fallback(self) -> tuple[Model, str] | None:
        return model.under_independence(self)

    def starter(self) -> Model | None:
        return None if self.correlation == "independence" else independence_gee(self)

    def parameters(self, columns: Mapping[str, Sequence[str]]) -> dict[str, bool]:
        cuts = [f"cut {lower}|{upper}" for lower, upper in pairwise(columns.get("outcome", ())[1:])]
        return dict.fromkeys([*columns["mean"], *cuts], True)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        family = self.outcome_family()
        categories = scope.extent.categories
        if isinstance(family, Ordinal) and categories is not None:
            return OrdinalEquations(cell, family, categories)
        return PearsonEquations(cell, family, CORRELATIONS[self.correlation].of(scope.extent, self.rho))


def independence_gee(method: Model) -> GEE:
    """The model from which most others start. It needs no start of its own, and shows separation clearly."""
    family = method.outcome_family()
    return GEE(family.name, family.link.name, alpha=family.alpha)
