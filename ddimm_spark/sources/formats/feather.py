"""Feather, which is Arrow's own file format."""

import pyarrow as pa

from ddimm_spark.sources import compression
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.tables import TableSource


def _open(files: Files) -> Source:
    (file,) = files.paths
    with compression.opened(file) as stream:
        return TableSource(pa.ipc.open_file(pa.BufferReader(stream.read())).read_all(), files.label)


FORMAT = Format((".feather", ".arrow"), _open, start=b"ARROW1")
