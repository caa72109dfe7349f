"""Tables in memory: pandas, Polars, Arrow, and whatever else exports Arrow."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.base import Source, Split, slices, spread_rows
from ddimm_spark.sources.labelled import Labelled


class LazySource(Source):
    """A table in memory. A column is converted when it is first asked for, so one that is not used cannot fail."""

    def __init__(self, label: str, names: Sequence[str], n_rows: int) -> None:
        self.label = label
        self.names = list(names)
        self.n_rows = n_rows
        self._converted: dict[str, pa.Array | pa.ChunkedArray | Labelled] = {}

    @abstractmethod
    def convert(self, name: str) -> pa.Array | pa.ChunkedArray | Labelled: ...

    def _convert_once(self, name: str) -> pa.Array | pa.ChunkedArray | Labelled:
        if name not in self._converted:
            try:
                converted = self.convert(name)
                if not isinstance(converted, Labelled) and pa.types.is_run_end_encoded(converted.type):
                    converted = pc.run_end_decode(converted)
                self._converted[name] = converted
            except (pa.ArrowException, ValueError, TypeError, KeyError, OverflowError) as error:
                raise InputError(
                    f"Cannot read the column {name} of {self.label} ({first_line(error)}). Store it as numbers, text "
                    "or dates."
                ) from None
        return self._converted[name]

    def column(self, name: str) -> pa.ChunkedArray:
        converted = self._convert_once(name)
        values = converted.values if isinstance(converted, Labelled) else converted
        return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])

    def labelled(self, column: str) -> list[Labelled]:
        converted = self._convert_once(column)
        return [converted] if isinstance(converted, Labelled) else []

    def _table(self, columns: Sequence[str]) -> pa.Table:
        return pa.table({name: self.column(name) for name in columns})

    def types(self, column: str) -> set[pa.DataType]:
        return {self.column(column).type}

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        return spread_rows(self._table(columns), rows)

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        return slices(self._table(columns), width)

    def may_be_missing(self, column: str) -> bool:
        values = self.column(column)
        if pa.types.is_floating(values.type) and values.type != pa.float16():
            return values.null_count > 0 or bool(pc.any(pc.is_nan(values)).as_py())
        return values.null_count > 0 or not pa.types.is_integer(values.type)


class TableSource(LazySource):
    def __init__(self, data: Any, label: str = "the table") -> None:
        if isinstance(data, Mapping):
            data = pd.DataFrame(data, index=None if any(map(np.ndim, data.values())) else [0])
        if isinstance(data, pd.DataFrame):
            levels = [name for name in data.index.names if name is not None and name not in data.columns]
            self._data = data.reset_index(level=levels) if levels else data
            names = [str(name) for name in self._data.columns]
        else:
            self._data = _to_arrow(data)
            names = self._data.column_names
            self._categories = pandas_categories(self._data.schema)
        super().__init__(label, names, len(self._data))
        self._places = {name: at for at, name in enumerate(names)}

    def convert(self, name: str) -> pa.Array | pa.ChunkedArray:
        if isinstance(self._data, pa.Table):
            return self._data.column(self._places[name])
        series = self._data.iloc[:, self._places[name]]
        if series.dtype in (np.float64, np.float32):  # NaN is missing as it is, so nothing need be scanned or copied
            return pa.array(series.to_numpy())
        return from_pandas(series)

    def keeps_order(self, column: str) -> bool:
        if isinstance(self._data, pd.DataFrame):
            return pa.types.is_dictionary(self.column(column).type)
        return column in self._categories


def from_pandas(series: pd.Series) -> pa.Array | pa.ChunkedArray:
    if isinstance(getattr(series.dtype, "categories", None), pd.IntervalIndex):  # from pandas.cut
        series = series.cat.rename_categories(str)
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers mixed with words, or too long for 64 bits
        return pa.array(series.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)


def pandas_categories(schema: pa.Schema) -> set[str]:
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column["field_name"] for column in columns if column.get("pandas_type") == "categorical"}


def _to_arrow(data: Any) -> pa.Table:
    if type(data).__module__.startswith("polars"):
        return data.lazy().collect().to_arrow()
    if isinstance(data, pa.Table):
        return data
    if hasattr(data, "__arrow_c_stream__"):
        return pa.table(data)
    raise InputError(
        f"Cannot read data of type {type(data).__name__}. Pass a path, or a pandas, Polars, Arrow or Spark table."
    )
