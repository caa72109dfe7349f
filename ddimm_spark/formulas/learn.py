"""Learning a formula's design with formulaic: its levels, contrasts and knots. This runs on the driver only."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as codings

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, first_line, listing
from ddimm_spark.formulas.design import Design, DesignColumn, Factor, FactorColumn
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.parse import Term, Terms, term_name
from ddimm_spark.formulas.transforms import MOST_COLUMNS, unmarked
from ddimm_spark.responses.frame import Frame, in_order, label
from ddimm_spark.responses.text import is_number

_MOST_CATEGORIES = 100
_MOST_WITH_EFFECTS = 5000  # coefficients, for which a matrix takes 200 MB


def ordered_levels(factor: Factor, seen: Iterable[Any], declared: Sequence[str], fewest: int = 2) -> list[Any]:
    """The levels that the formula names, or those seen: in their declared order, otherwise sorted."""
    _, named = _coding(factor)
    if named is not None:
        return [label(level) for level in named]
    if expression(factor.code).calls("interaction"):
        plain = set(map(unmarked, seen := list(seen)))
        seen = plain if len(plain) == len(seen) else seen
    levels = in_order(seen, declared)
    if any(isinstance(level, float) for level in levels):
        levels = [float(level) for level in levels]
    if len(levels) < fewest:
        raise InputError(
            f"{factor.name} has the single level {listing(map(repr, levels))} in the rows used. Drop the term."
        )
    return levels


def outcome_levels(factor: Factor, seen: Collection[Any], declared: Sequence[str]) -> list[Any]:
    """Ordered categories: as the formula or the data order them, or as numbers. Words have no order of their own."""
    name = factor.variables[0]
    in_formula = _coding(factor)[1] is not None
    if len(seen) < 2:
        raise InputError(f"The outcome {name} is constant ({listing(seen)}). Check the column and --missing.")
    if len(seen) > _MOST_CATEGORIES:
        raise InputError(
            f"{name} has {len(seen):,} distinct values, and --family ordinal takes {_MOST_CATEGORIES}. Merge some, or "
            "use --model quantile."
        )
    if in_formula or not any(isinstance(level, str) for level in seen):
        return ordered_levels(factor, seen, declared)
    if all(map(is_number, seen)):
        return sorted(seen, key=float)
    if len(seen) > 2 and not set(seen) <= set(declared):
        raise InputError(
            f"{name} holds words in no declared order. List them from lowest to highest before the ~, as in "
            f"C({name}, levels=[{listing(map(repr, sorted(seen)), 12)}])."
        )
    return in_order(seen, declared)


def learn(
    terms: Terms, levels: Mapping[str, list[Any]], examples: Callable[[Factor], Frame], effects: Collection[str] = ()
) -> Design:
    """Make the design. `levels` has the categories, and splines and the like learn from their `examples`."""
    factors, fields = [], {}
    for factor in terms.factors:
        if factor.name in levels:
            factors.append(Factor(factor.name, factor.code, levels[factor.name]))
        else:
            learned = Factor(factor.name, factor.code, None, [{} for _ in range(expression(factor.code).n_states)])
            fields[factor.name] = list(learned.fields(examples(factor))) if learned.states else [None]
            factors.append(learned)
    return design_of(terms, factors, fields, effects)


def design_of(
    terms: Terms, factors: list[Factor], fields: Mapping[str, list[Any]], effects: Collection[str] = ()
) -> Design:
    """Make the design of factors that have learned all they need.

    `fields` names the columns of each factor that is no category. A plain number has the one field None.

    The terms that are fixed `effects` have a limit of their own.
    """
    levels = {factor.name: factor.levels for factor in factors if factor.levels is not None}
    for term in terms.terms:  # before formulaic tries every subset of its factors
        if (
            term_name(term) not in effects
            and math.prod(len(levels.get(factor.name, [None])) for factor in term) > MOST_COLUMNS
        ):
            raise _too_many(term)
    columns: list[DesignColumn] = []
    for term, scopes in zip(terms.terms, _scopes(terms, factors), strict=True):
        for scope in scopes:
            choices = [_choices(factors[at], at, reduced, fields) for at, reduced in scope]
            n_new = math.prod(map(len, choices))
            if len(columns) + n_new > _MOST_WITH_EFFECTS:
                raise _too_many(term, _MOST_WITH_EFFECTS)
            if term_name(term) not in effects and n_new + sum(c.term not in effects for c in columns) > MOST_COLUMNS:
                raise _too_many(term)
            for chosen in product(*reversed(choices)):  # as in formulaic, the first factor varies fastest
                name = ":".join(name for name, _ in reversed(chosen)) or "Intercept"
                columns.append(DesignColumn(name, term_name(term), [part for _, part in chosen]))
    if not columns:
        raise InputError("The formula has no terms. Write '1' for an intercept alone.")
    if len({column.name for column in columns}) < len(columns):
        raise InputError("Two of the formula's coefficients have the same name. Rename the column that clashes.")
    return Design(factors, columns)


def _too_many(term: Term, limit: int = MOST_COLUMNS) -> InputError:
    return InputError(
        f"With {term_name(term)} the formula has over {limit:,} coefficients, the limit. Merge levels or drop terms."
    )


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


def _choices(factor: Factor, at: int, reduced: bool, fields: Mapping[str, list[Any]]) -> list[tuple[str, FactorColumn]]:
    """A factor's columns, with their names."""
    if factor.levels is not None:
        return _contrast_parts(factor, at, reduced)
    names = [factor.name if field is None else f"{factor.name}[{field}]" for field in fields[factor.name]]
    return [(name, FactorColumn(at, place)) for place, name in enumerate(names)]


def _coding(factor: Factor) -> tuple[Any, list[Any] | None]:
    try:
        contrasts, levels = expression(factor.code).coding()
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts or codings.TreatmentContrasts()
        return contrasts if isinstance(contrasts, codings.Contrasts) else codings.CustomContrasts(contrasts), levels
    except (TypeError, ValueError, NameError) as error:
        raise InputError(
            f"Cannot code {factor.name}: {first_line(error)}. Write it as C(x, contr.treatment('a'))."
        ) from None


def of_named_references(design: Design) -> Array:
    """Mark the columns of a level that the formula names as the reference. Only a term coded in full has them."""
    named = {}
    for at, factor in enumerate(design.factors):
        base = getattr(_coding(factor)[0], "base", None) if factor.levels else None
        named[at] = [place for place, level in enumerate(factor.levels or ()) if str(label(level)) == str(base)]
    return np.array([any(part.levels == named[part.factor] for part in column.parts) for column in design.columns])


def _contrast_parts(factor: Factor, at: int, reduced: bool) -> list[tuple[str, FactorColumn]]:
    """For each column of a category's coding: its name, and the levels that it weighs."""
    contrasts, _ = _coding(factor)
    if reduced and len(factor.levels or ()) == 1:
        return []
    if isinstance(getattr(contrasts, "base", None), str):  # R names a level that is a number in quotes
        by_text = {str(label(level)): level for level in factor.levels or ()}
        contrasts.base = by_text.get(contrasts.base, contrasts.base)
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
            FactorColumn(at, 0, np.flatnonzero(weights).tolist(), weights[weights != 0].tolist()),
        )
        for field, weights in zip(matrix.columns, matrix.to_numpy(dtype=float).T, strict=True)
    ]
