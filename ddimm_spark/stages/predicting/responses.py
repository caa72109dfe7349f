"""Fitted means, their intervals and residuals, for every response of some data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.arrays import Array
from ddimm_spark.engines.choice import is_spark_frame
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.distributions import t_quantile
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import dropping
from ddimm_spark.responses.frame import Frame, Labels, Values, n_rows, select
from ddimm_spark.responses.layout import POSITION
from ddimm_spark.responses.reader import IN_SUBSET, Reader
from ddimm_spark.sources.base import Split, TableSplit
from ddimm_spark.sources.files import writing_on_an_executor
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.job import opened
from ddimm_spark.stages.layers import layer_of
from ddimm_spark.stages.predicting.mean import MeanModel, Predicted
from ddimm_spark.stages.predicting.reading import find


@dataclass(frozen=True)
class _Predictor:
    """What the executors need to predict responses. `keys` are passed through beside the figures."""

    reader: Reader
    plan: Plan
    mean: MeanModel
    needed: list[str]
    keys: list[str]
    instants: list[str]  # the keys that go back to Spark as they came, and not by the clocks of --timezone
    level: float | None  # None asks for residuals

    def __call__(self, table: pa.Table) -> pa.Table:
        frame = self.reader.frame(table, self.reader.variables)
        if not self.instants:
            return self.of(frame)
        in_utc = {name: replace(self.reader.columns[name], zone=None) for name in self.instants}
        reader = replace(self.reader, columns=self.reader.columns | in_utc)
        return self.of(frame, reader.frame(table, self.instants))

    def of(self, frame: Frame, instants: Frame | None = None) -> pa.Table:
        """Give a row for each response. One that lacks a variable, or lies outside the subset, gets nulls."""
        n = n_rows(frame)
        steps = dropping.first_missing(frame, self.needed)
        rows = np.arange(n) if steps is None else np.flatnonzero(steps == dropping.KEPT)
        columns = {"position" if name == POSITION else name: self._as_written(name, frame) for name in self.keys}
        for name in self.instants:
            columns[name] = _arrow((instants or frame)[name]).cast(pa.timestamp("us", "UTC"))
        for name, values in self._figures(select(frame, rows), len(rows)).items():
            filled = np.full(n, np.nan)
            filled[rows] = values
            columns[f"{name}_" if name in columns else name] = pa.array(filled, from_pandas=True)
        return pa.table(columns)

    def _as_written(self, name: str, frame: Frame) -> pa.Array:
        column = self.reader.columns.get(name)
        return _arrow(frame[name] if column is None else column.as_written(frame[name]))

    @np.errstate(all="ignore")
    def _figures(self, frame: Frame, n: int) -> dict[str, Array]:
        levels = self.plan.encoding.outcome.levels
        if levels is not None:
            names = [f"{kind}_{level}" for kind in ("p", "se") for level in levels]
            figures = self._probabilities
        elif self.level is None:
            names = ["observed", "fitted", "residual", "pearson"]
            figures = partial(self._residuals, frame)
        else:
            names = ["mean", "std_error", "ci_low", "ci_high"]
            figures = partial(self._means, self.level)
        table = np.empty((len(names), n))
        for rows in self.mean.rows(frame, n):
            table[:, rows.places] = figures(rows)
        return dict(zip(names, table, strict=True))

    def _error(self, gradient: Array, block: int) -> Array:
        """Give errors from a gradient with a column a response, where each coefficient in it has an error."""
        errors = np.sqrt(np.abs(np.sum(self.mean.covariance[block] @ gradient * gradient, axis=0)))
        return np.where(gradient[np.isnan(self.mean.df[block])].any(axis=0), np.nan, errors)

    def _means(self, level: float, rows: Predicted) -> list[Array]:
        inverse = self.mean.family.link.inverse
        error = self._error(rows.design.written_out(), rows.block)
        mean, slope = inverse(rows.eta)
        reach = t_quantile((1 + level) / 2, np.nanmin(self.mean.df[rows.block], initial=np.inf)) * error
        low, high = np.sort([inverse(rows.eta - reach)[0], inverse(rows.eta + reach)[0]], axis=0)
        return [mean, np.abs(slope) * error, low, high]

    def _residuals(self, frame: Frame, rows: Predicted) -> list[Array]:
        encoding = self.plan.encoding
        part = select(frame, rows.places)
        y, (mean, _) = encoding.y(part, self.mean.family), self.mean.family.link.inverse(rows.eta)
        return [y, mean, y - mean, self.mean.pearson(y, mean, encoding.prior_weights(part))]

    def _probabilities(self, rows: Predicted) -> list[Array]:
        """Give each category's probability, F(cₖ − η) − F(cₖ₋₁ − η), and then their standard errors."""
        below, density = self.mean.family.link.inverse(self.mean.cuts(rows.block)[:, None] - rows.eta)
        x = rows.design.written_out()
        errors = []
        for signs in np.diff(np.eye(len(density)), axis=0, prepend=0, append=0):
            by_cut = signs[:, None] * density
            errors.append(self._error(np.vstack([-by_cut.sum(axis=0) * x, by_cut[1:]]), rows.block))
        return [*np.diff(below, axis=0, prepend=0, append=1), *errors]

    def tables(self, split: Split) -> Iterator[pa.Table]:
        return map(self, self.reader.tables(split, self.reader.variables))


def _arrow(values: Values) -> pa.Array:
    if isinstance(values, Labels):
        return pa.array(values.values).take(pa.array(values.codes, mask=values.codes < 0))
    return pa.array(values.astype(float) if values.dtype.kind == "f" else values, from_pandas=True)


def _needed(mean: MeanModel, with_outcome: bool) -> list[str]:
    encoding = mean.plan.encoding
    factors = [encoding.outcome, encoding.weights] if with_outcome else []
    return [*mean.variables, *(name for factor in factors if factor for name in factor.variables)]


def predict(data: Any, plan: Plan, mean: MeanModel, options: Options, level: float | None) -> Any:
    """Give a pandas table, or a Spark DataFrame for one. With `options.out`, the executors write Parquet instead."""
    with opened(data, options) as inputs:
        source: Any = inputs.source
        if gives_a_frame := is_spark_frame(data) and options.out is None:
            source.is_lazy = True
        needed = _needed(mean, with_outcome=level is None)
        needed += options.model.further_columns()
        located = layer_of(options.model).reading(
            find(inputs.source, plan, options, needed, joins=bool(options.subset))
        )
        reader = located.reader
        needed = [*needed, IN_SUBSET]
        keys = [
            options.subject,
            options.column("blocks"),
            *reader.layout.fields,
            options.time or reader.layout.position,
        ]
        present = [key for key in dict.fromkeys(keys) if key in located.sample]
        zoned = [key for key in present if key in reader.columns and reader.columns[key].zone]
        instants = [key for key in zoned if is_spark_frame(data) and not reader.columns[key].date_format]
        predictor = _Predictor(reader, plan, mean, needed=needed, keys=present, instants=instants, level=level)
        columns = reader.stored(reader.variables)
        if gives_a_frame:
            schema = predictor.of(select(located.sample, np.arange(0))).schema
            return source.transformed(predictor, columns, schema)
        tables = inputs.engine().splits(inputs.source, columns, reader.width).flat_map(partial(_packed, predictor))
        if options.out is None:
            return _in_order(tables.collect("predicting"))
        folder = Location.of(options.out)
        if folder.info.is_file or folder.children():
            raise InputError(f"{folder} is not empty. Name a new folder for the predictions.")
        folder.make_folder()
        tables.for_each(partial(_write, folder), "predicting", on_driver=folder.only_on_driver)
        (folder / "_SUCCESS").write_text("")
        return None


def _packed(predictor: _Predictor, item: tuple[int, Split]) -> Iterator[tuple[tuple[int, int], TableSplit]]:
    index, split = item
    return (((index, at), TableSplit(table)) for at, table in enumerate(predictor.tables(split)))


def _in_order(parts: list[tuple[tuple[int, int], TableSplit]]) -> Any:
    ordered = sorted(parts, key=lambda part: part[0])
    return pd.concat([split.table.to_pandas() for _, split in ordered], ignore_index=True)


def _write(folder: Location, part: tuple[tuple[int, int], TableSplit]) -> None:
    (index, at), split = part
    with writing_on_an_executor(folder):
        (folder / f"part-{index:012d}-{at:05d}.parquet").write(partial(pq.write_table, split.table))
