"""Options that several methods have in common."""

from typing import Any

from ddimm_spark.declare import between, one_of, option
from ddimm_spark.equations.correlations import CORRELATIONS
from ddimm_spark.equations.families import FAMILIES, LINKS
from ddimm_spark.errors import InputError

SERIAL = ("independence", "exchangeable", "ar1")


def family(*names: str) -> Any:
    return option("gaussian", one_of(*(names or FAMILIES)), "NAME", ", ".join(names or FAMILIES))


def link() -> Any:
    return option(None, one_of(*LINKS), "NAME", f"{', '.join(LINKS)}; by default the family's usual link")


def alpha() -> Any:
    return option(None, between(0), "X", "fix alpha in the negative binomial variance, mu + alpha mu^2")


def correlation(*names: str) -> Any:
    return option("independence", one_of(*(names or CORRELATIONS)), "NAME", ", ".join(names or CORRELATIONS))


def rho() -> Any:
    return option(None, between(-1, 1), "X", "fix the exchangeable or ar1 correlation")


def check_rho(structure: str, value: float | None) -> None:
    if value is not None and structure not in ("exchangeable", "ar1"):
        raise InputError(f"--rho has no meaning for {structure}. Add --correlation exchangeable or ar1, or remove it.")
