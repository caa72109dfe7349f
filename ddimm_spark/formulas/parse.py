"""Parsing a formula into terms. This runs on the driver only."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.formulas import grammar
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.expression import parsed as python_tree
from ddimm_spark.formulas.operators import Operators, too_many_terms
from ddimm_spark.formulas.r_dialect import respelled
from ddimm_spark.formulas.transforms import MOST_COLUMNS

Term = tuple[Factor, ...]  # empty for the intercept


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, before the data have given it levels and knots."""

    terms: list[Term]
    slips: Sequence[str] = ()  # a fresh formula is refused for these; a stored one still opens
    warnings: Sequence[str] = ()

    @property
    def factors(self) -> list[Factor]:
        return list({factor.name: factor for term in self.terms for factor in term}.values())

    def including(self, other: Terms) -> Terms:
        known = {term_key(term) for term in self.terms}
        terms = sorted([*self.terms, *(term for term in other.terms if term_key(term) not in known)], key=len)
        return Terms(terms, [*self.slips, *other.slips], [*self.warnings, *other.warnings])


def term_key(term: Term) -> frozenset[str]:
    return frozenset(factor.name for factor in term)


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


def parse_model(text: str, columns: Collection[str], others: Sequence[str] = ()) -> tuple[Factor, Terms]:
    """The outcome and the terms of `y ~ ...`. A dot stands for those `others` that the outcome does not use."""
    operators = Operators()
    in_python, written = _in_python(_with_outcome_as_arithmetic(_quoted(text, columns), columns))
    parsed = _parse(in_python, operators, others)
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} must have the form 'outcome ~ terms', with no random effects or '|'.")
    outcome, terms = (_terms(side, written) for side in sides)
    if [len(term) for term in outcome.terms] != [1]:
        raise InputError(f"The formula {text!r} needs one outcome before the ~. Wrap arithmetic in I(...).")
    if set(term_key(outcome.terms[0])) & {factor.name for factor in terms.factors}:
        raise InputError(
            f"The outcome {outcome.terms[0][0].name} is on both sides of the formula. Remove it from the right."
        )
    return outcome.terms[0][0], Terms(terms.terms, operators.slips, operators.warnings)


def parse_terms(text: str, columns: Collection[str], intercept: bool = True) -> Terms:
    """A right side alone. Without `intercept`, there is one only where the text says 1."""
    operators = Operators()
    terms, written = _in_python(_quoted(text, columns).strip().removeprefix("~"))
    parsed = _parse(terms if intercept else f"0 + {terms}", operators)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"{text!r} must be terms alone, such as '1 + x', with no outcome.")
    return Terms(_terms(parsed, written).terms, operators.slips, operators.warnings)


def _with_outcome_as_arithmetic(text: str, columns: Collection[str]) -> str:
    """Before the ~, a minus or a star computes the outcome. A plus alone would list several, which is refused."""
    try:
        operators = [token for token in tokenize(text) if token.kind is Token.Kind.OPERATOR]
    except formulaic.errors.FormulaicError:
        return text  # for the parser to report
    end = next((text.index("~", token.source_start) for token in operators if "~" in token.token), 0)
    outcome = text[:end].strip()
    if not any(set(token.token.partition("~")[0]) & set("-*/^") for token in operators if token.source_start < end):
        return text
    return f"`{outcome}` {text[end:]}" if outcome in columns else f"I({outcome}) {text[end:]}"


def _in_python(text: str) -> tuple[str, dict[str, str]]:
    """Put into Python's syntax the terms that Python would misread, and give the names that they then keep."""
    written = {}
    try:
        tokens = [token for token in tokenize(text) if token.kind is Token.Kind.PYTHON]
    except formulaic.errors.FormulaicError:
        return text, {}  # for the parser to report
    for token in reversed(tokens):
        code = grammar.to_python(token.token)
        with suppress(InputError):
            if ast.unparse(python_tree(token.token)) == code == grammar.to_python(code):
                continue
        written[ast.unparse(python_tree(code))] = token.token.strip()
        start = text.index(token.token, token.source_start)
        is_in_braces = text[token.source_start] == "{"
        text = text[:start] + (code if is_in_braces else f"{{{code}}}") + text[start + len(token.token) :]
    return text, written


def _quoted(text: str, columns: Collection[str]) -> str:
    """Put backticks round names with spaces or dots, which users should not have to know about."""
    awkward = [
        name
        for name in columns
        if re.search(r"[ .]", name) and re.match(r"[^\W\d][^`'\"+*:~]*$", name) and name in text
    ]
    if awkward:
        names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
        text = re.sub(
            rf"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])({names})(?![\w.(])""", lambda m: f"`{m[1]}`" if m[1] else m[0], text
        )
    return respelled(text)


def _parse(text: str, operators: Operators, others: Sequence[str] = ()) -> Any:
    """Parse with formulaic, and word its errors."""
    context = {"__formulaic_variables_available__": others} if others else None
    try:
        return formulaic.Formula(text, _parser=DefaultFormulaParser(operator_resolver=operators), _context=context)
    except InputError:
        raise
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, KeyError) as error:
        if "Operator `|`" in str(error):
            raise InputError(
                f"The formula {text!r} has a random effect, and these models have none. Name the cluster with "
                "--subject; --correlation exchangeable is the counterpart of a random intercept."
            ) from None
        if "`.` operator" in str(error):
            raise InputError(f"The dot in {text!r} cannot stand for other columns here. Name the terms.") from None
        raise InputError(
            f"Cannot read the formula {text!r}: {first_line(error)}. Name each term, and put odd column names in "
            "`backticks`."
        ) from None


def _terms(side: Any, written: Mapping[str, str]) -> Terms:
    def factor(parsed: Any) -> Factor:
        if parsed.eval_method.value == "lookup":
            return Factor(parsed.expr, f"`{parsed.expr}`")
        return Factor(written.get(parsed.expr, parsed.expr), parsed.expr)

    if len(side) > MOST_COLUMNS:
        raise too_many_terms()
    for term in side:
        if any(f.eval_method.value == "literal" and f.expr != "1" for f in term.factors):
            raise InputError(f"The formula's term {term} holds a constant. Wrap arithmetic in I(...).")
    return Terms([tuple(factor(f) for f in term.factors if f.eval_method.value != "literal") for term in side])
