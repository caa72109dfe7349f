"""The parameters that every cell has."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, spans
from ddimm_spark.errors import listing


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
    curves: Mapping[str, Array] = field(default_factory=dict)  # each one's splines, as places among the parameters
    spline_times: Sequence[str] = ()  # the centre of each spline, in words
    time: str = ""
    ordinal: bool = False  # the intercept, and the parameters after the mean's, then make up the thresholds
    unit: str = "subject"  # or "cluster": what is independent, for messages
    effects: Sequence[str] = ()  # the terms that are fixed effects, whose coefficients are not shown
    n_auxiliary: int = 0  # the last parameters, which are those of models that only serve the mean's

    @cached_property
    def mask(self) -> Array:
        return np.array(list(self.is_shared.values()), dtype=bool)

    @cached_property
    def names(self) -> list[str]:
        return [name for name, shared in self.is_shared.items() if shared]

    @cached_property
    def per_block(self) -> list[str]:
        return [name for name, shared in self.is_shared.items() if not shared]

    @cached_property
    def is_spline(self) -> Array:
        """Marks the splines of curves among all the parameters."""
        return np.isin(np.arange(len(self.mask)), list(self.curves.values()))

    @cached_property
    def is_threshold(self) -> Array:
        """Marks those among all the parameters that make up an ordinal outcome's thresholds."""
        in_mean = [term == "Intercept" for term in self.terms]
        return np.array(in_mean + [True] * (len(self.mask) - len(in_mean))) & ~self.is_auxiliary & self.ordinal

    @cached_property
    def is_auxiliary(self) -> Array:
        """Marks those among all the parameters that belong to models which only serve the mean's."""
        return np.arange(len(self.mask)) >= len(self.mask) - self.n_auxiliary

    @property
    def is_hidden(self) -> Array:
        """Marks the parameters that are only there so that the others come out right."""
        return self.is_fixed_effect | self.is_auxiliary

    def places_of(self, part: str) -> Array:
        """Give the places of an auxiliary formula's coefficients."""
        return np.flatnonzero(self.is_auxiliary & np.char.startswith(list(self.is_shared), f"{part}:"))

    @cached_property
    def is_fixed_effect(self) -> Array:
        """Marks the fixed effects among all the parameters."""
        return np.pad(np.isin(self.terms, self.effects), (0, len(self.mask) - len(self.terms)))

    @cached_property
    def listed(self) -> Array:
        """The places, among the shared parameters, of those that users see as coefficients."""
        return np.flatnonzero(~(self.is_spline | self.is_threshold | self.is_hidden)[self.mask])

    @property
    def first_splines(self) -> list[int]:
        """The place of each curve's first parameter."""
        return [places[0] for places in self.curves.values()]

    @property
    def curves_among_shared(self) -> Array:
        """Curves by splines, as places among the shared parameters."""
        return (np.cumsum(self.mask) - 1)[np.array(list(self.curves.values()))]

    @property
    def columns(self) -> Array:
        """The places of the parameters, with each curve's first standing for it."""
        return np.sort([*np.flatnonzero(~self.is_spline), *self.first_splines]).astype(int)

    @property
    def to_columns(self) -> Array:
        """The matrix that adds up each curve's splines into one column."""
        column = np.searchsorted(self.columns, np.arange(len(self.mask)), side="right") - 1
        return np.eye(len(self.columns))[column]

    @cached_property
    def n_effects(self) -> int:
        """The shared coefficients, with each curve counted once."""
        return int(self.mask[self.columns].sum())

    @property
    def effects_a_parameter(self) -> float:
        """The factor on shares that are summed over parameters, since a curve's splines hardly share data."""
        return self.n_effects / len(self.names)

    def words(self, names: Iterable[str]) -> str:
        """A listing of parameters, in which splines become spans of their curve."""
        marked = np.isin(list(self.is_shared), list(names))
        parts = np.array(list(self.is_shared))[marked & ~self.is_spline & ~self.is_threshold].tolist()
        if (marked & self.is_threshold).any():
            parts.append("the thresholds")
        for name, places in self.curves.items():
            if marked[places].all():
                parts.append(f"the curve for {name}")
            elif marked[places].any():
                ends = [(self.spline_times[first], self.spline_times[last]) for first, last in spans(marked[places])]
                where = listing((" to ".join(dict.fromkeys(pair)) for pair in ends), 3, " and ")
                parts.append(f"the curve for {name} around {self.time} {where}")
        return listing(parts)

    def remedy(self, names: Iterable[str], usual: str) -> str:
        """Give the `usual` remedy, unless these parameters are a part of some curve."""
        marked = np.isin(list(self.is_shared), list(names))
        if any(marked[places].any() and not marked[places].all() for places in self.curves.values()):
            return "Use a smaller --curve-df, or leave those times out."
        return usual

    @cached_property
    def shared_basis(self) -> Array:
        return self.basis[np.ix_(self.mask, self.mask)]

    @property
    def curve_basis(self) -> Array:
        """The basis among the curves, which is the same for each of their splines."""
        return self.basis[np.ix_(self.first_splines, self.first_splines)]

    def change_to(self, other: Parameters) -> Array:
        """The matrix that takes scores in this working basis to those in the other's."""
        return np.linalg.solve(self.shared_basis, other.shared_basis).T

    @cached_property
    def to_working(self) -> Array:
        """The matrix that turns the user's shared coefficients into working ones."""
        return np.linalg.inv(self.shared_basis)

    @cached_property
    def references(self) -> list[Reference]:
        """Each term's reference level: for `arm` 1 less its columns, and for `x:arm` x less its columns."""
        columns: dict[frozenset[str], list[int]] = {}
        for at, term in enumerate(self.terms):
            columns.setdefault(frozenset(term.split(":")) - {"Intercept"}, []).append(at)
        references = []
        place = np.cumsum(self.mask) - 1
        for factors, own in columns.items():
            for parent in (columns.get(factors - {factor}, []) for factor in sorted(factors)):
                if len(parent) == 1 and self.mask[own].all():
                    direction = np.zeros(len(self.mask))
                    direction[parent], direction[own] = 1, -1
                    references.append(Reference(place[own], direction))
        return references

    @cached_property
    def indicators(self) -> Array:
        """The matrix that takes a working row to the user's shared columns, and then to the references."""
        directions = [*np.eye(len(self.mask))[self.mask], *(reference.direction for reference in self.references)]
        return np.linalg.solve(self.basis, np.transpose(directions))
