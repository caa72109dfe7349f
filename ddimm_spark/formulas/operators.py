"""formulaic's operators, kept from running away, and watched for arithmetic that they would swallow."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator
from formulaic.parser.types.ordered_set import OrderedSet

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.transforms import MOST_COLUMNS

_MOST_PRODUCTS = 100 * MOST_COLUMNS  # of two terms, that one operator may form


class Operators(DefaultOperatorResolver):
    """The operators for one parse. `slips` are terms that cannot be what was meant, and `warnings` may not be."""

    def __init__(self) -> None:
        super().__init__()
        self.slips: list[str] = []
        self.warnings: list[str] = []

    @cached_property
    def operators(self) -> list[Operator]:
        ours = {"**": self._power, "^": self._power, "*": self._product, ":": self._product, "-": self._without}
        operators = super().operators
        for operator in operators:
            if operator.arity == 2 and operator.symbol in ours:
                operator._to_terms = partial(ours[operator.symbol], operator._to_terms)
        return operators

    def _power(self, plain: Callable[..., Any], terms: Any, exponent: Any) -> Any:
        """The same terms in the same order as formulaic's, which tries every one of len(terms) ** exponent products."""
        if len(exponent) != 1 or not (written := _written(exponent)).isdecimal() or int(written) < 1:
            raise InputError(f"A power of terms must be a whole number. For arithmetic write I({_base(terms)} ** ...).")
        if len([term for term in terms if term.degree]) == 1 and int(written) > 1:
            self._lost_power(terms, written)
        products = terms
        for _ in range(min(int(written), len(terms)) - 1):
            _check_count(products, terms)
            products = OrderedSet(one * other for one in products for other in terms)
        return products

    def _product(self, plain: Callable[..., Any], left: Any, right: Any) -> Any:
        _check_count(left, right)
        if len(left) == 1 and list(left) == list(right):
            self._lost_power(left, "2")
        return plain(left, right)

    def _lost_power(self, terms: Any, exponent: str) -> None:
        self.slips.append(
            f"In a formula, a power of {_written(terms)} is that term itself. For arithmetic write "
            f"I({_base(terms)}**{exponent}), with all of it inside the I(...)."
        )

    def _without(self, plain: Callable[..., Any], left: Any, right: Any) -> Any:
        if len(right) == 1 and (term := next(iter(right))).degree and term not in left:
            self.warnings.append(
                f"The formula removes {term}, which is not among its terms. For a difference write I(... - {term})."
            )
        return plain(left, right)


def _written(terms: Any) -> str:
    return " + ".join(map(str, terms))


def _base(terms: Any) -> str:
    return _written(terms) if len(terms) == 1 else f"({_written(terms)})"


def _check_count(left: Any, right: Any) -> None:
    if max(len(left), len(right)) > MOST_COLUMNS or len(left) * len(right) > _MOST_PRODUCTS:
        raise too_many_terms()


def too_many_terms() -> InputError:
    return InputError(f"The formula has over {MOST_COLUMNS:,} terms, the limit. Use fewer interactions.")
