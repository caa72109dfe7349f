"""The hooks by which a capability that wraps a model joins the stages of a fit. The defaults are an ordinary fit's."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.cells.pieces import CARRIED, is_steady
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.model import Model
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Scan
from ddimm_spark.responses.finding import Located
from ddimm_spark.responses.frame import Frame, Labels, as_values
from ddimm_spark.responses.reader import Reader


class Layer:
    """A model that is also a layer overrides some of these."""

    @property
    def innermost(self) -> Layer:
        """The last of the layers that it wraps, or else itself."""
        return self

    # While the plan is made

    def reading(self, data: Located) -> Located:
        """Give the reader and its sample as they are to see the responses."""
        return data

    def timed(self, clock: Clock, scan: Scan) -> Clock:
        """Give the clock with what it is to remember of the study's times."""
        return clock

    def encoded(self, encoding: Encoding, clock: Clock | None) -> Encoding:
        """Amend the formulas' columns before they become parameters."""
        return encoding

    def planned(self, model: Model, plan: Plan, sample: Frame) -> Model:
        """Give the model with all that it needs to know in a cell."""
        return model

    def cutter(self, usual: Cutter) -> Cutter:
        return usual

    # In a cell

    def recipes(self) -> list[PartsRecipe]:
        """List those of its further formulas that have a row for each response."""
        return []

    def responses(self, cell: Cell) -> Iterable[Cell]:
        """Give some whole subjects at a time, with a row for each response."""
        return cell.chunks

    def averaged(self, cell: Cell) -> Iterable[Cell]:
        """Give the rows over which means are averaged, some whole subjects at a time."""
        return cell.chunks

    def weights(self, cell: Cell, auxiliary: Array) -> tuple[Array, Array]:
        """Give the rows' estimated weights at these coefficients, and the slopes of their logarithms."""
        return np.ones(cell.n_observations), np.zeros((cell.n_observations, 0))


def layer_of(model: Model) -> Layer:
    return model if isinstance(model, Layer) else Layer()


def frame_of(cell: Cell, names: Iterable[str], rows: Array | slice = slice(None)) -> Frame:
    """Give some of the variables that a cell has with no encoding."""
    return {name: as_values(cell.further_variables[name][rows]) for name in names}


def carried_frame(cell: Cell, ids: Array, reader: Reader) -> Frame:
    """Give the subjects' ids and the variables that a cell carries along, as the reader had them."""
    frame: Frame = {reader.subject: Labels(ids, cell.subject)}
    for key in (key for key in cell.further_variables if key.startswith(CARRIED)):
        name = key.removeprefix(CARRIED)
        frame[name] = values = as_values(cell.further_variables[key])
        column = reader.columns.get(name)
        if isinstance(values, Labels) and column and column.as_rank:  # the codes of an ordered time are its ranks
            ranks = np.array([column.order.index(word) for word in values.values])
            frame[name] = Labels(np.array(column.order), values.spread(ranks, -1))
    return frame


def with_variables(design: DesignMatrix, variables: Mapping[str, Array]) -> DesignMatrix:
    """Give a design further variables, each with a value for each row. Those that can be are held once a subject."""
    starts = design.starts
    steady = {name: values[starts[:-1]] for name, values in variables.items() if is_steady(values, starts)}
    changing = {name: values for name, values in variables.items() if name not in steady}
    return replace(design, by_subject={**design.by_subject, **steady}, by_response={**design.by_response, **changing})
