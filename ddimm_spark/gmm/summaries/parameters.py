"""The parameters that every cell has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array


class Reference(NamedTuple):
    """A term's reference level, which no column marks: the column that the term refines, less the term's own."""

    columns: Array  # the term's, as places among the shared coefficients
    direction: Array  # over all the coefficients


@dataclass(frozen=True)
class Parameters:
    """Which coefficients are shared by all blocks, and the basis in which cells solve for them.

    The user's coefficients are `basis @ working`. Moments and scores stay in the working basis,
    where their variance is well conditioned; estimates never leave a cell in it.
    """

    is_shared: Mapping[str, bool]  # for every parameter, by name
    basis: Array
    terms: Sequence[str]  # of the mean's columns

    @cached_property
    def mask(self) -> Array:
        return np.array(list(self.is_shared.values()), dtype=bool)

    @property
    def names(self) -> list[str]:
        return [name for name, shared in self.is_shared.items() if shared]

    @property
    def per_block(self) -> list[str]:
        return [name for name, shared in self.is_shared.items() if not shared]

    @cached_property
    def shared_basis(self) -> Array:
        return self.basis[np.ix_(self.mask, self.mask)]

    @cached_property
    def to_working(self) -> Array:
        """Turns the user's shared coefficients into working ones."""
        return np.linalg.inv(self.shared_basis)

    @cached_property
    def references(self) -> list[Reference]:
        """For `arm` that is 1 - arm's columns, and for `x:arm` it is x - the interaction's columns."""
        columns: dict[frozenset[str], list[int]] = {}
        for at, term in enumerate(self.terms):
            columns.setdefault(frozenset(term.split(":")) - {"Intercept"}, []).append(at)
        found, place = [], np.cumsum(self.mask) - 1
        for factors, own in columns.items():
            for parent in (columns.get(factors - {factor}, []) for factor in sorted(factors)):
                if len(parent) == 1 and self.mask[own].all():
                    direction = np.zeros(len(self.mask))
                    direction[parent], direction[own] = 1, -1
                    found.append(Reference(place[own], direction))
        return found

    @cached_property
    def indicators(self) -> Array:
        """Takes a row of the working design to the user's shared columns, and then to the references."""
        directions = [*np.eye(len(self.mask))[self.mask], *(reference.direction for reference in self.references)]
        return np.linalg.solve(self.basis, np.transpose(directions))
