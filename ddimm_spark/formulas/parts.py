"""A formula's working columns as parts: from variables to numbers and codes, with no category written out.

`y ~ year + site` has three sets of columns, and so three parts: the intercept, which needs no variable; `year`, a
number; and `site`, whose variable is a code. If the working basis centres `year`, that number is a sum of two addends:
the year, and minus its mean times the intercept. A contrast that gives one level several columns takes several parts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parts import Part
from ddimm_spark.formulas.design import Design, DesignColumn
from ddimm_spark.responses.frame import Frame, narrow

Numbers = tuple[tuple[int, int], ...]  # to be multiplied: each is a factor, and one of its fields
Categories = tuple[int, ...]  # factors; a level of them all is a combination of their levels


class ColumnSet(NamedTuple):
    """Columns of one term that are the same number times different contrasts of the same categories."""

    columns: list[int]
    numbers: Numbers
    categories: Categories


def column_sets(design: Design) -> list[ColumnSet]:
    columns_of: dict[tuple[str, Numbers, Categories], list[int]] = {}
    for at, column in enumerate(design.columns):
        numbers = tuple((part.factor, part.field) for part in column.parts if part.levels is None)
        categories = tuple(part.factor for part in column.parts if part.levels is not None)
        columns_of.setdefault((column.term, numbers, categories), []).append(at)
    return [ColumnSet(columns, numbers, categories) for (_, numbers, categories), columns in columns_of.items()]


def contrasts(design: Design, columns: Sequence[int], categories: Categories) -> Array:
    """Levels by columns, without their numbers. A category that is not among those given is at its first level."""

    def of_column(column: DesignColumn) -> Array:
        weights = {at: np.ones(len(design.factors[at].levels or ())) for at in categories}
        of_others = 1.0
        for part in (part for part in column.parts if part.levels is not None):
            of_levels = np.zeros(len(design.factors[part.factor].levels or ()))
            of_levels[part.levels] = part.weights
            if part.factor in weights:
                weights[part.factor] = of_levels
            else:
                of_others *= of_levels[0]
        return reduce(np.multiply.outer, weights.values(), np.array([of_others])).ravel()

    return np.column_stack([of_column(design.columns[at]) for at in columns])


class _Addend(NamedTuple):
    """Some numbers' product, times a multiple for each level of some categories."""

    numbers: Numbers
    categories: Categories
    multiples: Array


@dataclass(frozen=True)
class PartsRecipe:
    """The parts of X @ basis, and how to make the variables that they name."""

    design: Design
    parts: tuple[Part, ...]
    values: dict[str, list[_Addend]]
    codes: dict[str, Categories]

    @classmethod
    def of(cls, design: Design, basis: Array, places: Array, is_curve: Array, prefix: str = "") -> PartsRecipe:
        """Make the recipe. `places` says where each column of the formula begins in X.

        `basis` is as `working_basis` makes it.

        The `prefix` keeps the names of its variables apart from those of another formula's.
        """
        sets = column_sets(design)
        parts = list[Part]()
        values = dict[str, list[_Addend]]()
        codes = dict[str, Categories]()
        for one in sets:
            own = _Addend(one.numbers, (), np.ones(1))
            added = list(_added_by_basis(design, basis, one, sets))
            category = f"{prefix}codes {one.categories}" if one.categories else None
            number = f"{prefix}product {one.numbers}" if one.numbers else None  # shared by sets with these numbers
            if added:
                number = f"{prefix}column {one.columns[0]}"
            values |= {number: [own, *added]} if number else {}
            codes |= {category: one.categories} if category else {}
            for columns, weights in _one_column_a_level(contrasts(design, one.columns, one.categories)):
                parts.append(Part(places[one.columns][columns], weights, number, category, is_curve[one.columns[0]]))
        return cls(design, tuple(parts), values, codes)

    @property
    def names(self) -> list[str]:
        """The names of the variables that the parts use."""
        return [*self.values, *self.codes]

    def variables(self, frame: Frame, n: int) -> dict[str, Array]:
        """Make the parts' variables for n complete rows. A plain number is not copied."""
        return self.of_factors(self.design.factor_values(frame), n)

    def of_factors(self, factors: Sequence[Any], n: int) -> dict[str, Array]:
        codes = {categories: level_codes(self.design, factors, categories) for categories in self.codes.values()}
        variables = {name: codes[categories] for name, categories in self.codes.items()}
        for name, (own, *added) in self.values.items():
            variables[name] = product(factors, own.numbers, n)
            for numbers, categories, multiples in added:
                variables[name] = variables[name] + product(factors, numbers, n) * multiples[codes.get(categories, 0)]
        return variables


def level_codes(design: Design, factors: Sequence[Any], categories: Categories) -> Array:
    codes = factors[categories[0]]
    for at in categories[1:]:
        codes = codes.astype(np.int32) * len(design.factors[at].levels or ()) + factors[at]
    return codes


def product(factors: Sequence[Any], numbers: Numbers, n: int) -> Array:
    columns = [factors[factor][field] for factor, field in numbers] or [np.ones(n, dtype=np.int8)]
    return columns[0] if len(columns) == 1 else narrow(np.prod(columns, axis=0, dtype=float))


def _added_by_basis(design: Design, basis: Array, target: ColumnSet, sets: Sequence[ColumnSet]) -> Iterator[_Addend]:
    """What the basis adds to a set's number: any other columns, or where it has categories only other numbers."""
    first = target.columns[0]
    sources = [one for one in sets if one is not target and basis[one.columns, first].any()]
    if not target.categories:
        for one in sources:
            multiples = contrasts(design, one.columns, one.categories) @ basis[one.columns, first]
            yield _Addend(one.numbers, one.categories, multiples)
        return
    for numbers in dict.fromkeys(one.numbers for one in sources):
        columns = [at for one in sources if one.numbers == numbers for at in one.columns]
        own, others = np.split(contrasts(design, [first, *columns], target.categories), [1], axis=1)
        level = np.argmax(np.abs(own))
        yield _Addend(numbers, (), others[level] @ basis[columns, first] / own[level])


def _one_column_a_level(table: Array) -> Iterator[tuple[Array, Array]]:
    """Each level's first column that is not zero, with its weight; then its second, and so on."""
    table, levels = table.copy(), np.arange(len(table))
    while table.any():
        columns = np.argmax(table != 0, axis=1)
        yield columns, table[levels, columns]
        table[levels, columns] = 0
