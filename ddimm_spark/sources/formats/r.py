"""R's data files, through rdata. It parses them; what R's classes mean is decided here, one column at a time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.labelled import Labelled
from ddimm_spark.sources.packages import reading_with
from ddimm_spark.sources.tables import LazySource

_SECONDS_A_DAY = 86_400
_ELEMENT = "element"


class _Object(NamedTuple):
    """An R value that has a class."""

    value: Any
    attributes: Mapping[str, Any]

    def has_class(self, name: str) -> bool:
        return name in list(self.attributes["class"])


class _AnyClass(dict[str, Any]):
    """rdata's table of constructors, with one for every class."""

    def get(self, *_: Any) -> Any:
        return _Object


def _plain(value: Any) -> pa.Array:
    """Convert a vector. A matrix becomes a list for each row, unless it has one column, as scale() gives."""
    if isinstance(value, list):
        return pa.array([None if item is None else _column(item).to_pylist() for item in value])
    values = value if isinstance(value, np.ndarray) else np.asarray(value)
    flat = pa.array(np.ma.getdata(values).ravel(), mask=np.ma.getmaskarray(values).ravel(), from_pandas=True)
    width = values.size // len(values) if len(values) else 1
    return flat if width == 1 else pa.FixedSizeListArray.from_arrays(flat, width)


def _factor(vector: _Object) -> pa.Array:
    """Convert a factor. rdata writes its NA as zero."""
    codes = np.ma.filled(vector.value, 0).astype(np.int32).ravel()
    levels = pa.array([None if level is None else str(level) for level in vector.attributes["levels"]], pa.string())
    return pa.DictionaryArray.from_arrays(
        pa.array(codes - 1, mask=codes <= 0), levels, ordered=vector.has_class("ordered")
    )


def _instants(seconds: Any, scale: int = 1, zone: str | None = None) -> pa.Array:
    values = _plain(seconds).cast(pa.float64()).to_numpy(zero_copy_only=False)
    known = np.isfinite(values)
    ticks = np.rint(np.where(known, values, 0) * scale * 1e6).astype(np.int64)
    return pa.array(ticks, pa.timestamp("us", zone), mask=~known)


def _broken_down_time(vector: _Object) -> pa.Array:
    """Convert a POSIXlt, which is a clock's reading. With a named zone it becomes an instant, so that lags are true."""
    parts = pd.DataFrame(
        {
            name: _plain(vector.value[name]).to_pandas()
            for name in ("year", "mon", "mday", "hour", "min", "sec", "isdst")
        }
    )
    days = pd.to_datetime({"year": parts.year + 1900, "month": parts.mon + 1, "day": parts.mday})
    times = days + pd.to_timedelta(3600 * parts.hour + 60 * parts["min"] + parts.sec, "s")
    if zone := str(vector.attributes.get("tzone", [""])[0]):
        times = times.dt.tz_localize(zone, ambiguous=(parts.isdst > 0).to_numpy(), nonexistent="shift_forward")
    return pa.array(times, from_pandas=True)


def _integer64(vector: _Object) -> pa.Array:
    """Convert bit64's integers, each of which is kept in the bits of a double."""
    values = np.ascontiguousarray(vector.value, dtype=np.float64).view(np.int64)
    return pa.array(values, mask=values == np.iinfo(np.int64).min)


def _labelled(vector: _Object) -> pa.Array | Labelled:
    """Convert haven's labelled vector, with SPSS's declared missing values. rdata keeps the labels of numbers only."""
    codes = _plain(vector.value)
    attributes = vector.attributes
    if "na_values" in attributes:
        codes = pc.if_else(pc.is_in(codes, _plain(attributes["na_values"]).cast(codes.type)), None, codes)
    if "na_range" in attributes:
        low, high = np.asarray(attributes["na_range"]).tolist()
        codes = pc.if_else(pc.and_(pc.greater_equal(codes, low), pc.less_equal(codes, high)), None, codes)
    if not hasattr(labels := attributes.get("labels"), "coords"):
        return codes
    assert labels is not None
    pairs = zip(labels.to_numpy().tolist(), labels.coords[labels.dims[0]].to_numpy().tolist(), strict=True)
    return Labelled(codes, {code: str(word) for code, word in pairs if not np.isnan(code)})


_CLASSES: dict[str, Callable[[_Object], Any]] = {
    "factor": _factor,
    "Date": lambda found: _instants(found.value, scale=_SECONDS_A_DAY),
    "POSIXct": lambda found: _instants(found.value, zone="UTC"),
    "POSIXlt": _broken_down_time,
    "integer64": _integer64,
    "haven_labelled": _labelled,
    "labelled": _labelled,
}


def _column(value: Any) -> Any:
    if not isinstance(value, _Object):
        return _plain(value)
    if value.has_class("data.frame"):
        raise TypeError("it is a data frame")
    convert = next((convert for name, convert in _CLASSES.items() if value.has_class(name)), None)
    return _plain(value.value) if convert is None else convert(value)


class _RSource(LazySource):
    def __init__(self, label: str, frame: _Object) -> None:
        self._columns = {str(name): value for name, value in dict(frame.value).items()}
        row_names = frame.attributes["row.names"]
        only_counted = len(row_names) == 2 and np.ma.is_masked(row_names[0])  # R stores 1:n as (NA, -n)
        super().__init__(label, list(self._columns), abs(int(row_names[1])) if only_counted else len(row_names))

    def convert(self, name: str) -> pa.Array | Labelled:
        column = _column(self._columns[name])
        if not isinstance(column, Labelled) and len(column) != self.n_rows:
            raise ValueError("it is a matrix of text")
        return column

    def keeps_order(self, column: str) -> bool:
        return pa.types.is_dictionary(self.types(column).pop())


class _Stacked(LazySource):
    """A list of data frames with the same columns, as split() gives. A further column holds the elements' names."""

    def __init__(self, label: str, frames: Mapping[str, _RSource]) -> None:
        self._frames = frames
        columns = next(iter(frames.values())).names
        self._has_names = _ELEMENT not in columns
        self._sizes = [frame.n_rows or 0 for frame in frames.values()]
        super().__init__(label, [*columns, _ELEMENT] if self._has_names else columns, sum(self._sizes))

    def convert(self, name: str) -> pa.Array | Labelled:
        if name == _ELEMENT and self._has_names:
            return pa.array(list(self._frames)).take(np.repeat(np.arange(len(self._sizes)), self._sizes))
        parts = [frame.convert(name) for frame in self._frames.values()]
        tables = [pa.table({name: part.values if isinstance(part, Labelled) else part}) for part in parts]
        stacked = pa.concat_tables(tables, promote_options="permissive").unify_dictionaries()[name].combine_chunks()
        labels = {code: word for part in parts if isinstance(part, Labelled) for code, word in part.labels.items()}
        return Labelled(stacked, labels) if labels else stacked

    def keeps_order(self, column: str) -> bool:
        return pa.types.is_dictionary(self.types(column).pop())


def _tables(name: str, value: Any, files: Files) -> dict[str, Source]:
    """Give the tables in one object. Data frames in a list are stacked if they are alike, unless --sheet names one."""
    if isinstance(value, _Object) and value.has_class("data.frame"):
        return {name: _RSource(files.label, value)}
    value = value.value if isinstance(value, _Object) else value
    elements = value.items() if isinstance(value, dict) else enumerate(value, 1) if isinstance(value, list) else ()
    frames = {
        str(key): _RSource(files.label, frame)
        for key, frame in elements
        if isinstance(frame, _Object) and frame.has_class("data.frame")
    }
    each: dict[str, Source] = {f"{name}${key}" if name else key: frame for key, frame in frames.items()}
    if len({frozenset(frame.names) for frame in frames.values()}) != 1 or files.sheet in each:
        return each
    return {name: _Stacked(files.label, frames)}


def _open(files: Files) -> Source:
    """Open R's files. An .rds file holds one object; an .RData file may hold several, of which --sheet names one."""
    (file,) = files.paths
    with reading_with("rdata", file) as (rdata, path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.lower().endswith(".rds"):
            objects = {"": rdata.read_rds(path, constructor_dict=_AnyClass())}
        else:
            objects = rdata.read_rda(path, constructor_dict=_AnyClass())
        tables = {
            key: table for name, value in objects.items() for key, table in _tables(str(name), value, files).items()
        }
        return tables[""] if "" in tables else files.choose(tables)


FORMAT = Format((".rds", ".rda", ".rdata"), _open, has_sheets=True)
