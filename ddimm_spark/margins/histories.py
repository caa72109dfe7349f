"""The rows over which means are averaged, where what a row counts for depends on its subject's other rows.

They come from cells, which hold whole subjects in order, and not straight from the files.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import TypeVar

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.engines.base import Bag
from ddimm_spark.margins.averages import SLOPES
from ddimm_spark.responses.dropping import KEPT, first_missing
from ddimm_spark.responses.frame import Frame, select
from ddimm_spark.responses.reader import Reader
from ddimm_spark.stages.cut import cut
from ddimm_spark.stages.job import Earlier, Opened
from ddimm_spark.stages.layers import Layer, carried_frame, layer_of
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.predicting.reading import Responses

T = TypeVar("T")


class Histories(Responses):
    def __init__(self, inputs: Opened, fitted: Earlier, needed: Collection[str], with_slopes: bool) -> None:
        """Under `with_slopes`, the frames say how their weights move with the auxiliary coefficients."""
        job = plan(inputs, fitted, also_read=needed)
        self.plan = fitted.plan
        self.engine = job.engine
        self.reader = job.reader
        self.sample = job.sample
        carried = tuple(name for name in dict.fromkeys(needed) if name != job.reader.subject)
        self._cells = job.keep(cut(job, cutter=replace(job.cutter, carried=carried)).bag, attrgetter("n_bytes"))
        auxiliary = job.plan.parameters.is_auxiliary
        to_working = job.plan.parameters.to_working[np.ix_(auxiliary, auxiliary)]
        gamma = to_working @ fitted.combination.estimate.theta[auxiliary]
        self._rows = _RowsOfCell(layer_of(job.options.model), job.reader, gamma, to_working if with_slopes else None)

    def map(self, function: Callable[[Frame, Array], T]) -> Bag[T]:
        return self._cells.flat_map(partial(self._rows.applied, function))


@dataclass(frozen=True)
class _RowsOfCell:
    """Hands a function the weighted rows of a cell. It is sent to the executors."""

    layer: Layer
    reader: Reader
    gamma: Array  # the auxiliary coefficients, in the working basis
    to_working: Array | None  # None where no slopes are wanted

    def applied(self, function: Callable[[Frame, Array], T], item: Assembled) -> Iterator[T]:
        if item.cell is None:
            return
        first = 0
        for chunk in self.layer.averaged(item.cell.data):
            frame = carried_frame(chunk, item.cell.place.subjects[first : first + chunk.n_subjects], self.reader)
            first += chunk.n_subjects
            lacking = first_missing(frame, list(frame))
            rows = np.arange(chunk.n_observations) if lacking is None else np.flatnonzero(lacking == KEPT)
            weights, slopes = self.layer.weights(chunk, self.gamma)
            weights *= chunk.mass if chunk.weights is None else chunk.mass * chunk.weights
            if self.to_working is not None:
                frame[SLOPES] = slopes @ self.to_working
            if len(rows):
                yield function(select(frame, rows), weights[rows])
