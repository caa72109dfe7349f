"""The plan: everything that must be the same in all cells, fixed before the responses are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import InputError, listing
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.inference.designs import SamplingDesign
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.curves import Curves
from ddimm_spark.plan.cuts import Blocks, Groups
from ddimm_spark.plan.survey import Survey
from ddimm_spark.responses.reader import Reader


@dataclass(frozen=True)
class Plan:
    encoding: Encoding
    parameters: Parameters
    clock: Clock | None
    blocks: Blocks
    groups: Groups
    curves: Curves | None = None
    survey: Survey | None = None
    cluster: str | None = None  # the column
    is_ordinary: bool = False  # whether nobody named a cut or a rule, so that cells mean nothing to the user
    has_histories: bool = False  # whether the model takes each subject's rows together

    @property
    def n_mean(self) -> int:
        """The parameters of the mean, with every spline of a curve."""
        return len(self.parameters.terms)

    @property
    def basis_of_columns(self) -> Array:
        """The working basis for the formula's columns, before any splines."""
        columns = self.parameters.columns[: len(self.encoding.mean.columns)]
        return self.parameters.basis[np.ix_(columns, columns)]

    @cached_property
    def recipe(self) -> PartsRecipe:
        """How to make the working columns, which cells have."""
        return self._recipe(self.basis_of_columns)

    @cached_property
    def plain_recipe(self) -> PartsRecipe:
        """How to make the formula's own columns."""
        return self._recipe(np.eye(len(self.encoding.mean.columns)))

    def _recipe(self, basis: Array) -> PartsRecipe:
        places = self.parameters.columns[: len(basis)]
        return PartsRecipe.of(self.encoding.mean, basis, places, self.parameters.is_spline[places])

    @property
    def compares_blocks(self) -> bool:
        """Whether the blocks' moments are kept apart, for a fit test and each block's own estimates."""
        return self.curves is None and self.survey is None and not self.has_histories

    @property
    def design(self) -> SamplingDesign | None:
        """The survey's sampling design, if there is one."""
        return None if self.survey is None else self.survey.design

    @property
    def block_labels(self) -> list[str]:
        return self.blocks.labels(self.clock)

    @property
    def group_labels(self) -> list[str]:
        return [str(label) for label in self.groups.labels]

    @property
    def n_cells(self) -> int:
        return len(self.blocks) * len(self.groups)

    def for_another_study(self) -> Plan:
        """Give the plan for a new fit, whose data may have other visits."""
        return replace(self, clock=self.clock and replace(self.clock, visits=[]))

    def pinned(self, reader: Reader) -> Reader:
        """Make a reader of other data keep the plan's coding of a two-word outcome and of an ordered time."""
        columns = dict(reader.columns)
        level = self.encoding.modelled_level
        outcome = columns.get(self.encoding.outcome.variables[0])
        if outcome is not None and outcome.as_rank and outcome.order and not self.parameters.ordinal:
            if level not in outcome.order:
                raise InputError(
                    f"{outcome.name} has the levels {listing(outcome.order)}, but the run models {level or 1!r}. "
                    "Recode it."
                )
            columns[outcome.name] = replace(outcome, order=tuple(sorted(outcome.order, key=lambda word: word == level)))
        if self.clock is not None and (time := columns.get(self.clock.variable)) is not None and self.clock.levels:
            order = tuple(dict.fromkeys([*self.clock.levels, *time.order]))
            columns[time.name] = replace(time, kind="category", as_rank=True, order=order)
        return replace(reader, columns=columns)

    def of_the_whole(self, message: str) -> str:
        """Make a sentence of a message that is about no cell in particular."""
        if self.is_ordinary or self.n_cells == 1:
            return message[0].upper() + message[1:]
        return f"In the data as a whole: {message}"

    def located(self, message: str, cells: Sequence[tuple[int, int]]) -> str:
        """Make a sentence of a message about some cells, given as (group, block). It names them if the user did."""
        if self.is_ordinary or self.n_cells == 1:
            return self.of_the_whole(message)
        group, block = cells[0]
        parts = []
        if len(self.blocks) > 1:
            parts.append(f"block {self.block_labels[block]}")
        if len(self.groups) > 1:
            parts.append(f"group {self.groups.labels[group]}")
        others = f" and {len(cells) - 1:,} more" if len(cells) > 1 else ""
        return f"In the cell ({', '.join(parts)}){others}: {message}"
