"""Parsing a formula into terms, and learning its design with formulaic. This runs on the driver only."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as codings

from ddimm_spark.errors import InputError, first_line, listing
from ddimm_spark.formulas.design import Design, DesignColumn, Factor, Part
from ddimm_spark.formulas.expression import expression
from ddimm_spark.responses.frame import Frame, in_order, label

MOST_COLUMNS = 1000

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


def ordered_levels(factor: Factor, seen: Iterable[Any], declared: Sequence[str]) -> list[Any]:
    """The levels that the formula names, or those seen: in their declared order, otherwise sorted."""
    _, named = _coding(factor)
    if named is not None:
        return [label(level) for level in named]
    levels = in_order(seen, declared)
    if any(isinstance(level, float) for level in levels):
        levels = [float(level) for level in levels]
    if len(levels) < 2:
        raise InputError(
            f"{factor.name} has the single level {listing(map(repr, levels))} in the rows used. Drop the term."
        )
    return levels


def learn(terms: Terms, levels: Mapping[str, list[Any]], examples: Callable[[Factor], Frame]) -> Design:
    """`levels` has the categorical factors; splines and the like learn from their `examples`."""
    factors, fields = [], {}
    for factor in terms.factors:
        if factor.name in levels:
            factors.append(Factor(factor.name, factor.code, levels[factor.name]))
        else:
            learned = Factor(factor.name, factor.code, None, [{} for _ in range(expression(factor.code).n_states)])
            fields[factor.name] = list(learned.fields(examples(factor))) if learned.states else [None]
            factors.append(learned)

    columns: list[DesignColumn] = []
    for term, scopes in zip(terms.terms, _scopes(terms, factors), strict=True):
        for scope in scopes:
            choices = [
                _contrast_parts(factors[at], at, reduced)
                if factors[at].levels is not None
                else [(_field_name(factors[at].name, f), Part(at, i)) for i, f in enumerate(fields[factors[at].name])]
                for at, reduced in scope
            ]
            if len(columns) + int(np.prod([len(choice) for choice in choices], dtype=float)) > MOST_COLUMNS:
                raise InputError(
                    f"With {term_name(term)} the formula has over {MOST_COLUMNS:,} coefficients, the limit. Merge "
                    "levels or drop terms."
                )
            for chosen in product(*reversed(choices)):  # as in formulaic, the first factor varies fastest
                name = ":".join(name for name, _ in reversed(chosen)) or "Intercept"
                columns.append(DesignColumn(name, term_name(term), [part for _, part in chosen]))
    if not columns:
        raise InputError("The formula has no terms. Write '1' for an intercept alone.")
    if len({column.name for column in columns}) < len(columns):
        raise InputError("Two of the formula's coefficients have the same name. Rename the column that clashes.")
    return Design(factors, columns)


def _scopes(terms: Terms, factors: Sequence[Factor]) -> list[list[list[tuple[int, bool]]]]:
    """For each term, formulaic's choice of products of factors, each at reduced or full rank."""
    place = {factor.name: at for at, factor in enumerate(factors)}
    if all(factor.levels is None for factor in factors):
        return [[[(place[factor.name], False) for factor in term]] for term in terms.terms]
    stand_ins = {
        f"f{at}": [0.0, 1.0] if f.levels is None else pd.Categorical(["a", "b"]) for at, f in enumerate(factors)
    }
    written = [":".join(f"f{place[factor.name]}" for factor in term) or "1" for term in terms.terms]
    structure = formulaic.model_matrix(
        " + ".join(["0", *written]), pd.DataFrame(stand_ins), context={}
    ).model_spec.structure
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in scope.factors] for scope in row.scoped_terms]
        for row in structure
    ]


def _field_name(name: str, field: Any) -> str:
    return name if field is None else f"{name}[{field}]"


def _coding(factor: Factor) -> tuple[Any, list[Any] | None]:
    try:
        contrasts, levels = expression(factor.code).coding()
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts or codings.TreatmentContrasts()
        return contrasts if isinstance(contrasts, codings.Contrasts) else codings.CustomContrasts(contrasts), levels
    except (TypeError, ValueError, NameError) as error:
        raise InputError(
            f"Cannot code {factor.name}: {first_line(error)}. Write it as C(x, contr.treatment('a'))."
        ) from None


def _contrast_parts(factor: Factor, at: int, reduced: bool) -> list[tuple[str, Part]]:
    contrasts, _ = _coding(factor)
    try:
        matrix = contrasts.get_coding_matrix(factor.levels, reduced_rank=reduced)
    except ValueError as error:
        raise InputError(
            f"Cannot code {factor.name}: {first_line(error)}. Its levels: {listing(map(repr, factor.levels or ()))}."
        ) from None
    pattern = contrasts.get_factor_format(factor.levels, reduced_rank=reduced)
    return [
        (
            pattern.format(name=factor.name, field=field),
            Part(at, 0, np.flatnonzero(weights).tolist(), weights[weights != 0].tolist()),
        )
        for field, weights in zip(matrix.columns, matrix.to_numpy(dtype=float).T, strict=True)
    ]
