"""JSON with one record a line, or one list of records. The field b of an object a is the column `a.b`."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.json as arrow_json

from ddimm_spark.sources import compression
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.packages import any_failure
from ddimm_spark.sources.tables import TableSource


def _open(files: Files) -> Source:
    """Read with Arrow, which is fast. If it refuses a file, as when any field changes its type, Python parses it."""
    (file,) = files.paths
    with compression.opened(file) as stream:
        content = stream.read()
    try:
        table = arrow_json.read_json(pa.BufferReader(content), arrow_json.ReadOptions(use_threads=False))
    except pa.ArrowException:
        with any_failure(file):
            return TableSource(_records(content), files.label)
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return TableSource(table, files.label)


def _records(content: bytes) -> pd.DataFrame:
    text = content.decode(json.detect_encoding(content))
    try:
        records = json.loads(text)
    except ValueError:
        records = [json.loads(line) for line in text.split("\n") if line.strip()]
    return pd.DataFrame(map(_flat, records if isinstance(records, list) else [records]), dtype=object)


def _flat(record: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten a nested record. pandas would turn long ids into floating point where one is missing."""
    if not isinstance(record, dict):
        return {prefix.removesuffix("."): record}
    return {name: value for key, inner in record.items() for name, value in _flat(inner, f"{prefix}{key}.").items()}


FORMAT = Format((".jsonl", ".ndjson", ".json"), _open)
