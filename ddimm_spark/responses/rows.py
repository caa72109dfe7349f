"""A wide table in which only the outcome changes along a row. Its other variables are then held once a row."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.responses.frame import Frame, Labels
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Split

_BATCH_RESPONSES = 1 << 22  # each of a batch's columns has a fixed cost, and a response takes little room here


class Rows(NamedTuple):
    frame: Frame  # a row for each stored row
    outcome: Array  # positions by rows; not a number where it is missing

    def first_present(self) -> tuple[Array, Array]:
        """Each row's first position that has an outcome, and that outcome: not a number if it has none."""
        first = np.zeros(self.outcome.shape[1], dtype=int)
        lacking = np.flatnonzero(np.isnan(self.outcome[0]))
        first[lacking] = np.argmin(np.isnan(self.outcome[:, lacking]), axis=0)
        return first, self.outcome[first, np.arange(len(first))]


def only_outcome_varies(reader: Reader, outcome: Sequence[str], others: Collection[str], time: str | None) -> bool:
    """Whether only the outcome changes along a row. `others` are the terms, offset, weights and cuts."""
    layout = reader.layout
    if list(layout.wide) != list(outcome) or reader.columns[outcome[0]].kind != "number":
        return False
    has_times = time in layout.fields and not isinstance(layout.fields[time or ""], Labels)
    return has_times and not any(name in layout.fields or name in layout.wide for name in others)


def read_rows(
    reader: Reader, split: Split, variables: Collection[str], places: Sequence[int] | None, most: int | None = None
) -> Iterator[Rows]:
    """Read a split's rows at some `places`. An outcome that is not among the variables is taken to be present."""
    (name,), positions = reader.layout.wide, np.arange(reader.layout.width) if places is None else np.array(places)
    responses = _BATCH_RESPONSES if most is None else min(most, _BATCH_RESPONSES)
    for table in split.read(reader.stored(variables, places), max(responses // len(positions), 1)):
        shape = len(positions), table.num_rows
        outcome = reader.by_position(table, name, positions) if name in variables else np.zeros(shape, dtype=np.int8)
        assert not isinstance(outcome, Labels)
        yield Rows(reader.of_whole_rows(table, variables), outcome.reshape(shape))
