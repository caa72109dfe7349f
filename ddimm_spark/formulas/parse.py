"""Parsing a formula into terms. This runs on the driver only."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import formulaic

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.formulas.design import Factor

Term = tuple[Factor, ...]  # empty for the intercept


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, before the data have given it levels and knots."""

    terms: list[Term]

    @property
    def factors(self) -> list[Factor]:
        return list({factor.name: factor for term in self.terms for factor in term}.values())

    def including(self, other: Terms) -> Terms:
        known = {term_key(term) for term in self.terms}
        return Terms(sorted([*self.terms, *(term for term in other.terms if term_key(term) not in known)], key=len))


def term_key(term: Term) -> frozenset[str]:
    return frozenset(factor.name for factor in term)


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


def parse_model(text: str, columns: Collection[str]) -> tuple[Factor, Terms]:
    """The outcome and the terms of `y ~ ...`."""
    parsed = _parse(text, columns)
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} must have the form 'outcome ~ terms', with no random effects or '|'.")
    outcome, terms = map(_terms, sides)
    if [len(term) for term in outcome.terms] != [1] or not outcome.terms[0][0].variables:
        raise InputError(f"The formula {text!r} needs one outcome before the ~. Wrap arithmetic in I(...).")
    if set(term_key(outcome.terms[0])) & {factor.name for factor in terms.factors}:
        raise InputError(
            f"The outcome {outcome.terms[0][0].name} is on both sides of the formula. Remove it from the right."
        )
    return outcome.terms[0][0], terms


def parse_terms(text: str, columns: Collection[str], intercept: bool = True) -> Terms:
    """A right side alone. Without `intercept`, there is one only where the text says 1."""
    parsed = _parse(("" if intercept else "0 + ") + text.strip().removeprefix("~"), columns)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"{text!r} must be terms alone, such as '1 + x', with no outcome.")
    return _terms(parsed)


def _parse(text: str, columns: Collection[str]) -> Any:
    """formulaic's own parse."""
    awkward = [
        name
        for name in columns
        if re.search(r"[ .]", name) and re.match(r"[^\W\d][^`'\"+*:~]*$", name) and name in text
    ]
    if awkward:  # such names need backticks, which users should not have to know
        names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
        text = re.sub(
            rf"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])({names})(?![\w.(])""", lambda m: f"`{m[1]}`" if m[1] else m[0], text
        )
    try:
        return formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, KeyError) as error:
        raise InputError(
            f"Cannot read the formula {text!r}: {first_line(error)}. Name each term, and put odd column names in "
            "`backticks`."
        ) from None


def _terms(side: Any) -> Terms:
    def factor(parsed: Any) -> Factor:
        return Factor(parsed.expr, f"`{parsed.expr}`" if parsed.eval_method.value == "lookup" else parsed.expr)

    for term in side:
        if any(f.eval_method.value == "literal" and f.expr != "1" for f in term.factors):
            raise InputError(f"The formula's term {term} holds a constant. Wrap arithmetic in I(...).")
    return Terms([tuple(factor(f) for f in term.factors if f.eval_method.value != "literal") for term in side])
