"""What a map is asked for: the estimates in its table, and the hypotheses that get family-wise p-values."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.formulas.design import Design
from ddimm_spark.formulas.parse import parse_terms, term_name
from ddimm_spark.options.fixed_effects import at_top_level
from ddimm_spark.options.maps import MapOptions
from ddimm_spark.results.hypotheses import constraints
from ddimm_spark.results.terms import hypotheses as of_terms


class Asked(NamedTuple):
    """What a map is asked for. Every matrix has a column for each coefficient that is fitted."""

    estimates: dict[str, Array]  # the row of each coefficient that is shown, and then of each contrast
    contrasts: dict[str, str]  # as they were written
    hypotheses: list[Array]  # each says that matrix @ theta is zero
    tested: dict[str, int]  # the places among those of the estimates' hypotheses
    terms: dict[str, int]  # and of the terms'
    aliases: dict[str, str]  # other names for an estimate or a joint test: a term's own, and what --test called it

    @classmethod
    def of(cls, own: MapOptions, whole: Design, effects: Collection[str], kept: Array) -> Asked:
        """Read --test and --contrast. `kept` marks the columns that the terms in `effects` do not absorb."""
        mean = replace(whole, columns=[whole.columns[at] for at in np.flatnonzero(kept)])
        shown = [column for column in mean.columns if column.term not in effects]
        estimates = {column.name: np.equal(mean.names, column.name).astype(float) for column in shown}
        contrasts = own.contrasts | {text: text for text in own.test if _is_contrast(text, whole)}
        if taken := [name for name in contrasts if name in (*whole.names, *whole.terms)]:
            raise InputError(f"--contrast is named {taken[0]}, as a term is. Give it another name.")
        estimates |= {name: _row(text, mean.names) for name, text in contrasts.items()}

        names = [name for text in own.test if text not in contrasts for name in _named_in(text, whole)]
        if not own.test:
            names = [next((column.term for column in shown if column.parts), "Intercept")]
        if absorbed := [name for name in names if not any(name in (one.term, one.name) for one in shown)]:
            raise InputError(
                f"--test names {absorbed[0]}, which the fixed effects absorb. Test a term that changes within subjects."
            )
        tested = [column.name for column in shown if column.term in names or column.name in names] + list(contrasts)
        if not tested:
            raise InputError("--test names no term. Name one, as the formula has it.")
        hypotheses = [estimates[name][None] for name in tested]
        terms = {}
        for term, matrix, _ in of_terms(mean.names, {"mean": mean}):
            if term in names:
                if not any(np.array_equal(matrix, other) for other in hypotheses):
                    hypotheses.append(matrix)
                terms[term] = next(at for at, other in enumerate(hypotheses) if np.array_equal(matrix, other))
        only_columns = {column.term: column.name for column in shown if mean.terms.count(column.term) == 1}
        called = {text: str(mean.term_named(text)) for text in (*own.test, *only_columns) if mean.term_named(text)}
        aliases = {text: name for text, term in called.items() if (name := only_columns.get(term, term)) != text}
        return cls(estimates, contrasts, hypotheses, {name: at for at, name in enumerate(tested)}, terms, aliases)


def _is_contrast(text: str, mean: Design) -> bool:
    is_name = text in (*mean.terms, *mean.names)
    return not is_name and any(len(at_top_level(text, mark)) > 1 for mark in "-=")


def _row(text: str, coefficients: list[str]) -> Array:
    _, matrix, values = constraints(text, coefficients)
    if len(matrix) > 1 or values.any() or not matrix.any():
        raise InputError(
            f"A map's contrast is one sum of coefficients, set against zero, and {text!r} is not. Write it as "
            "'a - b', and repeat --contrast for each."
        )
    return matrix[0]


def _named_in(text: str, mean: Design) -> Iterator[str]:
    """Give the terms or the coefficient that some text names. A term may be named by its variables."""
    known = list(dict.fromkeys([*mean.terms, *mean.names]))
    is_one = text in known or mean.term_named(text)
    for written in [text] if is_one else map(term_name, parse_terms(text, mean.variables, intercept=False).terms):
        name = written if written in known else mean.term_named(written) or written
        check_known([name], known, "--test names {name}, which is not a term.")
        yield name
