"""Having Spark write a DataFrame as plain Parquet, which is twice as quick as passing its rows to Python."""

from __future__ import annotations

import re
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any, NamedTuple

import pyarrow as pa

from ddimm_spark.engines.choice import is_connect_frame
from ddimm_spark.engines.spark.executors import is_local
from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.declared import TableColumn
from ddimm_spark.sources.formats.parquet import DataFile, ParquetSource
from ddimm_spark.sources.location import Location

_BYTES_A_ROW_GROUP = 32 << 20


class Scratch(NamedTuple):
    location: Location
    uri: str  # as Spark has it
    is_local: bool  # Spark runs in this process's Java alone


def plain(names: Sequence[str]) -> list[str]:
    return [f"c{at}" for at in range(len(names))]


def folder_for(frame: Any, named: str | None, resources: ExitStack) -> Scratch | None:
    """Make a folder within the one `named`, or in local mode a temporary one by default. `resources` remove it."""
    in_process = not is_connect_frame(frame) and is_local(frame.sparkSession.sparkContext.master)
    if named is None and not in_process:
        return None
    parent = Location.of(named or resources.enter_context(tempfile.TemporaryDirectory()))
    if parent.only_on_driver:
        raise InputError(f"The executors' Python cannot read --scratch {parent}. Name another place, or leave it out.")
    folder = parent / f"ddimm-scratch-{uuid.uuid4().hex}"
    resources.callback(_remove, folder)
    uri = f"file://{folder.path}" if folder.is_local else str(folder).partition("?")[0]
    return Scratch(folder, uri, in_process)


def _remove(folder: Location) -> None:
    with suppress(OSError, InputError):  # so as not to hide the job's own failure
        folder.delete()


def module_for(frame: Any, name: str) -> Any:
    """Import a module of pyspark.sql to suit the frame. Spark would choose classic or Connect by the environment."""
    package = "pyspark.sql.connect" if is_connect_frame(frame) else "pyspark.sql"
    return import_module(f"{package}.{name}")


def written(frame: Any, schema: pa.Schema, scratch: Scratch, label: str) -> Source:
    """Write the frame to the scratch folder. Its columns have `plain` names, and the schema has their own."""
    names = plain(schema.names)
    counted = module_for(frame, "observation").Observation()
    settings = {"compression": "none", "parquet.enable.dictionary": False, "parquet.block.size": _BYTES_A_ROW_GROUP}
    with plain_errors():
        functions = module_for(frame, "functions")
        for name, kind in zip(names, schema.types, strict=True):
            if kind in (pa.string(), pa.large_string()):
                settings[f"parquet.enable.dictionary#{name}"] = True
            elif kind == pa.null():  # which Parquet cannot hold
                frame = frame.withColumn(name, functions.col(name).cast("double"))
            elif _is_dated(kind):
                frame = frame.withColumn(name, _since_1970(functions.col(name), kind, functions))
        if not scratch.is_local:
            frame = frame.observe(counted, functions.count(functions.lit(1)).alias("rows"))
        frame.write.options(**settings).parquet(scratch.uri)
    folder = scratch.location
    files = [
        DataFile(folder.at(info.path)) for info in folder.children() if re.match(r"part-.*\.parquet$", info.base_name)
    ]
    columns = {
        field.name: TableColumn([name], type=field.type if _loses_its_type(field.type) else None)
        for name, field in zip(names, schema, strict=True)
    }
    source = ParquetSource(label, folder, files, columns)
    if not scratch.is_local and source.n_rows != counted.get["rows"]:
        raise InputError(
            f"Spark wrote {counted.get['rows']:,} rows to {folder.parent}, and {source.n_rows:,} are there. Put "
            "--scratch on storage that all machines share."
        )
    return source


def _is_dated(kind: pa.DataType) -> bool:
    kind = getattr(kind, "value_type", kind)
    return pa.types.is_date(kind) or getattr(kind, "tz", None) is not None


def _since_1970(column: Any, kind: pa.DataType, functions: Any) -> Any:
    """Write dates and instants as plain numbers, which no setting of Spark's calendar changes or refuses."""
    if pa.types.is_list(kind):
        return functions.transform(column, lambda element: _since_1970(element, kind.value_type, functions))
    return functions.unix_date(column) if pa.types.is_date(kind) else functions.unix_micros(column)


def _loses_its_type(kind: pa.DataType) -> bool:
    return pa.types.is_temporal(getattr(kind, "value_type", kind))
