"""Cells of a model with curves. Their `columns` are the formula's, and the splines come in where they are used."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.curves.designs import CurveDesign, GridDesign, Layout, ScatteredDesign
from ddimm_spark.equations.curves.splines import Splines
from ddimm_spark.equations.designs.columns import stacked


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveCell(Cell):
    splines: Splines  # over steps of the clock
    varies: Array  # marks the columns that are curves

    @property
    def layout(self) -> Layout:
        return Layout(self.varies, self.splines.count)

    @property
    def n_columns(self) -> int:
        return self.layout.size

    def design(self) -> CurveDesign:
        assert self.time is not None
        x = stacked(self.columns, self.n_observations)
        return ScatteredDesign(x, self.starts, self.time, self.layout, self.splines)

    def design_rows(self, spare: int = 0) -> Array:
        """Written out, for the little that is done on a sample."""
        rows = self.design().rows()
        return np.vstack([rows, np.empty((spare, rows.shape[1]))]) if spare else rows


@dataclass(frozen=True, eq=False, kw_only=True)
class GridCell(CurveCell):
    """Rows of a wide table, end to end. `columns` have a value a row, and a missing response has a count of zero."""

    times: Array  # of one row

    def design(self) -> CurveDesign:
        row_starts = self.starts // len(self.times)
        return GridDesign(stacked(self.columns, row_starts[-1]), row_starts, self.times, self.layout, self.splines)

    def part(self, starts: Array, rows: Array | slice, subjects: Array | slice) -> Cell:
        width = len(self.times)
        in_table = slice(rows.start // width, rows.stop // width) if isinstance(rows, slice) else rows[::width] // width
        without_columns = Cell.part(replace(self, columns=()), starts, rows, subjects)
        return replace(without_columns, columns=tuple(column[in_table] for column in self.columns))
