"""Cutting a wide table without making a row of every response, for GEE under independence.

Responses with the same subject and the same row of the design act only through their count, mean and spread. So a
row's responses become one entry, or with curves one for each time; and a subject's rows that are alike become one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.cells.cutter import Cutter, Read
from ddimm_spark.cells.pieces import Piece, Variables, edges
from ddimm_spark.responses import dropping
from ddimm_spark.responses.dropping import COUNT, Dropped
from ddimm_spark.responses.frame import Frame, n_rows, narrow, select
from ddimm_spark.responses.rows import Rows, read_rows

_ROW = "(row)"
_WORTH_MERGING = 3  # rows to an entry, on average; means take more room than the outcomes themselves


class RowCutter(Cutter):
    def __call__(self, read: Read) -> Iterator[tuple[int, Piece | Dropped]]:
        places = slice(None) if read.positions is None else read.positions
        block_of = self._blocks_of_positions()[places]
        batches = read_rows(self.reader, read.split, self.reader.variables, read.positions, read.batch)
        for whole, wanted in read.wanted(batches, lambda rows: rows.frame[self.independent]):
            rows = Rows(select(whole.frame, wanted), whole.outcome[:, wanted])
            for block in np.unique(block_of):
                outcome = rows.outcome if (block_of == block).all() else rows.outcome[block_of == block]
                yield from self._of_rows(Rows(rows.frame, outcome), int(block), read)

    def _blocks_of_positions(self) -> Array:
        """Give each position's block, which is zero where blocks are not ranges of time."""
        plan, layout = self.plan, self.reader.layout
        if plan.blocks.column is not None:
            return np.zeros(layout.width, dtype=int)
        return plan.blocks.codes(layout.fields, plan.clock, layout.width)

    def _of_rows(self, rows: Rows, range_of_time: int, read: Read) -> Iterator[tuple[int, Piece | Dropped]]:
        plan, variables = self.plan, self.plan.encoding.outcome.variables
        frame, dropped = self.complete(
            dropping.with_subjects(self._counted(rows), self.reader.subject, variables), read
        )
        yield from dropped
        if not (n := n_rows(frame)):
            return
        subjects = self.reader.subjects(frame)
        groups = self.groups_of(frame, subjects, read)
        blocks = plan.blocks.codes(frame, plan.clock, n) if plan.blocks.column else np.full(n, range_of_time)
        self.check_known(groups, blocks)
        design = self.encode_design(frame)
        firsts = _firsts_of_alike([subjects.codes, groups, blocks, *design.values()], self.plan.curves is not None)
        outcome = rows.outcome if n == rows.outcome.shape[1] else rows.outcome[:, np.asarray(frame[_ROW])]
        entries = self._entries(outcome, frame, firsts)
        lengths = np.ones(len(firsts), dtype=np.int8)
        if plan.curves is not None:
            entries, lengths = _with_responses(entries, self._times_of(range_of_time))
        by_series = {name: values[firsts] for name, values in design.items()}
        piece = Piece(subjects[firsts], edges(lengths)[:-1], lengths, by_series, entries)
        yield from piece.dealt(self.cell_numbers(groups[firsts], blocks[firsts]))

    def _times_of(self, range_of_time: int) -> Array:
        assert self.plan.clock is not None
        return self.plan.clock.steps(self.reader.layout.fields)[self._blocks_of_positions() == range_of_time]

    def _counted(self, rows: Rows) -> Frame:
        """A frame in which each row stands once for the responses that it has, and once for those that it lacks."""
        (name,), width = self.plan.encoding.outcome.variables, len(rows.outcome)
        n_lacking = np.count_nonzero(np.isnan(rows.outcome), axis=0)
        having, lacking = np.flatnonzero(n_lacking < width), np.flatnonzero(n_lacking)
        both = np.append(having, lacking)
        return select(rows.frame, both) | {
            name: np.append(rows.first_present()[1][having], np.full(len(lacking), np.nan)),
            COUNT: np.append(width - n_lacking[having], n_lacking[lacking]),
            _ROW: both,
        }

    def _entries(self, outcome: Array, frame: Frame, firsts: Array) -> Variables:
        """The count, mean and spread of the rows from each of `firsts` to the next; with curves, at each time."""
        (name,), lacking = self.plan.encoding.outcome.variables, np.isnan(outcome)
        filled = np.where(lacking, np.asarray(frame[name])[0], outcome) if lacking.any() else outcome
        y = self.plan.encoding.y({name: filled.ravel()}, self.model.outcome_family()).reshape(outcome.shape)
        if self.plan.curves is None:
            return _statistics(y, lacking, lambda values: np.add.reduceat(values.sum(axis=0, dtype=float), firsts))
        if len(firsts) == n_rows(frame):
            return {"outcome": narrow(y.ravel()).reshape(y.shape).T, "counts": (~lacking).view(np.int8).T}
        n = n_rows(frame)
        to_entries = scipy.sparse.csr_array((np.ones(n), np.arange(n), np.append(firsts, n)))
        return _statistics(np.ascontiguousarray(y.T), np.ascontiguousarray(lacking.T), to_entries.dot)


def _with_responses(table: Variables, times: Array) -> tuple[Variables, Array]:
    """From tables of rows by times, the entries that have some response, and how many each row has."""
    present = table["counts"] > 0
    table = table | {"time": np.broadcast_to(times if times.dtype.kind == "f" else narrow(times), present.shape)}
    return {name: values[present] for name, values in table.items()}, np.count_nonzero(present, axis=1)


def _statistics(y: Array, lacking: Array, added: Callable[[Array], Array]) -> Variables:
    """Give each entry's count, mean and spread. `added` gives each entry's sum of some values."""
    centre = float(y[0, 0])  # so that the squares of a large outcome do not drown its spread
    centred = y - centre
    centred[lacking] = 0
    count = added(~lacking)
    divisor = np.maximum(count, 1)
    mean = added(centred) / divisor
    spread = np.maximum(added(np.square(centred, out=centred)) / divisor - mean * mean, 0)
    return {"outcome": centre + mean, "counts": count, "spread": spread}


def _firsts_of_alike(keys: list[Array], only_if_many: bool) -> Array:
    """The rows that differ in some key from the row before."""
    differs = breaks(keys)[:-1]
    worthwhile = not only_if_many or len(differs) >= _WORTH_MERGING * np.count_nonzero(differs)
    return np.flatnonzero(differs) if worthwhile else np.arange(len(differs))
