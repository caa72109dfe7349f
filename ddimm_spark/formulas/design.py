"""A formula's encoding, fixed once: the same levels, contrasts and knots in every cell.

It is plain data. Applying it needs formulaic only for splines and the like, and a plain
numeric term is passed on without a copy.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, first_line, listing
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.transforms import unmarked
from ddimm_spark.options.fixed_effects import at_top_level
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, label, narrow, numbers

# A score multiplies a term, an outcome and a weight, and is then squared: six factors, within the 1e308 of a double.
LARGEST_VALUE = 1e50


@dataclass(frozen=True)
class Factor:
    """One variable or transform within a term. `states` hold what its splines and the like have learned."""

    name: str
    code: str
    levels: list[Any] | None = None
    states: list[dict[str, Any]] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        return expression(self.code).variables

    def values(self, frame: Frame) -> Any:
        """The factor before any coding, for rows in which its variables are not missing."""
        if expression(self.code).is_variable:
            return frame[self.variables[0]]
        return self.evaluate(frame)

    def evaluate(self, frame: Frame) -> Any:
        """Give the expression's value, with the usual slips put into words."""
        inputs = {name: for_expressions(frame[name]) for name in self.variables}
        try:
            return expression(self.code).evaluate(inputs, self.states)
        except InputError as error:
            raise InputError(f"Cannot compute {self.name}: {error}.") from None
        except Exception as error:
            if keyword := re.search(r"unexpected keyword argument '(\w+)'", str(error)):
                raise InputError(
                    f"Cannot compute {self.name}: it has no argument {keyword[1]}. Leave it out."
                ) from None
            if words := [name for name, values in inputs.items() if isinstance(values, Labels)]:
                raise InputError(f"Cannot compute {self.name}: {words[0]} holds text, not numbers.") from None
            if "extend beyond" in str(error):
                raise InputError(
                    f"Cannot compute {self.name}: some values lie outside the range that its knots were set for. "
                    "Give the spline a wider lower_bound and upper_bound, or extrapolation='clip'."
                ) from None
            raise InputError(f"Cannot compute {self.name}: {first_line(error)}.") from None

    def fields(self, frame: Frame) -> dict[Any, Array]:
        """A numeric factor's columns by name; the only one is named None."""
        values = self.values(frame)
        names = getattr(getattr(values, "__formulaic_metadata__", None), "column_names", None)
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, Labels) or (
            not isinstance(values, dict) and np.asarray(values).dtype.kind not in "biufM"
        ):
            raise InputError(
                f"{self.name} is text here, where numbers are needed. For a category write C({self.name})."
            )
        if isinstance(values, dict):
            return {key: np.asarray(column, dtype=float) for key, column in values.items()}
        values = numbers(np.asarray(values))
        if values.ndim == 0:
            raise InputError(f"The term {self.name} uses no column. Remove it.")
        if values.ndim == 2:
            return dict(zip(names or range(values.shape[1]), values.T, strict=True))
        return {None: values.view(np.int8) if values.dtype.kind == "b" else values}

    def labels(self, frame: Frame) -> Labels:
        values: Values = self.values(frame)
        return factorise(values if isinstance(values, Labels) else np.asarray(values))

    def codes(self, frame: Frame, strict: bool = True) -> Array:
        """Each row's place among the levels. An unseen level is an error, or else -1."""
        labels = self.labels(frame)
        places = {spelling: at for at, level in enumerate(self.levels or ()) for spelling in _spellings(level)}
        words = [str(label(value)) for value in labels.values]
        known = np.array([places.get(word, places.get(unmarked(word), -1)) for word in words], dtype=np.int16)
        codes = known.take(labels.codes)
        if strict and known.min(initial=0) < 0 and codes.min(initial=0) < 0:
            raise InputError(
                f"{self.name} has the level {label(labels.values[labels.codes[codes.argmin()]])!r}, which the fit "
                f"does not know (it has {listing(self.levels or ())}). Recode it, declare it with --missing, or fit "
                "again with it."
            )
        return codes


def _squeezed(name: str) -> str:
    return "".join(name.split()).strip("`").replace('"', "'")


def _spellings(level: Any) -> list[str]:
    """Give the ways to write a level. Runs before release 1.3 have a 32-bit number with all its 64-bit digits."""
    is_single = isinstance(level, float) and abs(level) < np.finfo(np.float32).max and float(np.float32(level)) == level
    return [str(label(level)), *([str(label(float(str(np.float32(level)))))] if is_single else [])]


def for_expressions(values: Values) -> Values:
    """Copy numbers into floating point, so that arithmetic neither overflows nor changes the data."""
    if isinstance(values, Labels):
        return values if values.values.dtype.kind == "U" else values.spread(values.values.astype(float), np.nan)
    return np.array(numbers(values), dtype=float)


class FactorColumn(NamedTuple):
    """A column of one factor: a numeric factor's field, or the weights of some levels."""

    factor: int
    field: int
    levels: list[int] | None = None
    weights: list[float] | None = None


class DesignColumn(NamedTuple):
    name: str
    term: str
    parts: list[FactorColumn]  # to be multiplied; none for the intercept


@dataclass(frozen=True)
class Design:
    factors: list[Factor]
    columns: list[DesignColumn]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def terms(self) -> list[str]:
        """The term of each column."""
        return [column.term for column in self.columns]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def of_words(self) -> list[str]:
        """The variables of the categories that have some word among their levels."""
        categories = [factor for factor in self.factors if any(isinstance(one, str) for one in factor.levels or ())]
        return [name for factor in categories for name in factor.variables]

    def term_named(self, text: str) -> str | None:
        """Find a term by its name, or else by its variables: group:years is relevel(group, ref='control'):years."""
        parts = [_squeezed(part) for part in at_top_level(text, ":")]
        factors = {column.term: [self.factors[part.factor] for part in column.parts] for column in self.columns}
        by_name = [term for term, own in factors.items() if sorted(parts) == sorted(_squeezed(f.name) for f in own)]
        by_variables = [
            term
            for term, own in factors.items()
            if len(own) == len(parts)
            and all({_squeezed(f.name), _squeezed(",".join(f.variables))} & set(parts) for f in own)
        ]
        matches = [text] if text in factors else by_name or by_variables
        return matches[0] if len(matches) == 1 else None

    def references(self) -> dict[str, Any]:
        """The level of each category that no column marks."""
        marked: dict[int, set[int]] = {}
        for part in (part for column in self.columns for part in column.parts):
            if part.levels is not None:
                marked.setdefault(part.factor, set()).update(part.levels)
        left = {
            self.factors[at].name: [v for i, v in enumerate(self.factors[at].levels or ()) if i not in used]
            for at, used in marked.items()
        }
        return {name: levels[0] for name, levels in left.items() if len(levels) == 1}

    def factor_values(self, frame: Frame, strict: bool = True) -> list[Any]:
        """For each category its codes, and for each other factor a list of its fields."""
        values: list[Any] = []
        for factor in self.factors:
            if factor.levels is not None:
                values.append(factor.codes(frame, strict))
            else:
                values.append(list(factor.fields(frame).values()))
                if strict:
                    for column in values[-1]:
                        check_finite(column, factor, frame)
        return values

    def encode(self, frame: Frame, n: int) -> list[Array]:
        """The columns written out, for n complete rows."""
        values = self.factor_values(frame)

        def column_of(part: FactorColumn) -> Array:
            if part.levels is None:
                return values[part.factor][part.field]
            table = np.zeros(len(self.factors[part.factor].levels or ()))
            table[part.levels] = part.weights
            return table.take(values[part.factor])

        columns = []
        for column in self.columns:
            parts = [column_of(part) for part in column.parts] or [np.ones(n, dtype=np.int8)]
            columns.append(parts[0] if len(parts) == 1 else narrow(np.prod(parts, axis=0, dtype=float)))
        return columns


def check_finite(column: Array, factor: Factor, frame: Frame) -> None:
    """Refuse a value of a factor that is not finite, or so large that the products in a fit would not be."""
    if expression(factor.code).is_variable:
        check_values(column, factor.name)
    elif (row := _first_unusable(column)) is not None:
        inputs = {name: frame[name] for name in factor.variables}
        shown = {name: v.values[v.codes[row]] if isinstance(v, Labels) else v[row] for name, v in inputs.items()}
        where = ", ".join(f"{name} = {label(value)}" for name, value in shown.items())
        size = ", which is too large to compute with" if np.isfinite(column[row]) else ""
        raise InputError(
            f"{factor.name} is {column[row]:.3g} where {where}{size}. Change the transform, or declare that value "
            "with --missing."
        )


def check_values(column: Array, name: str) -> None:
    """Refuse a value in a column of the data that is not finite, or is too large to compute with."""
    if (row := _first_unusable(column)) is None:
        return
    value = column[row]
    what = f"{value:.3g}, which is too large to compute with" if np.isfinite(value) else f"an infinite value ({value})"
    raise InputError(f"{name} holds {what}. Correct it, or make it missing.")


@np.errstate(all="ignore")
def _first_unusable(column: Array) -> int | None:
    if column.dtype.kind != "f" or float(column @ column) <= LARGEST_VALUE**2:  # one product clears nearly all data
        return None
    is_usable = np.abs(column, dtype=float) <= LARGEST_VALUE
    return None if is_usable.all() else int(np.argmin(is_usable))
