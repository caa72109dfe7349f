"""A damaged footer is an error of Arrow's kind, which the readers put into words."""

from types import SimpleNamespace

import pyarrow as pa
import pytest

from ddimm_spark.sources.orc_footer import writer_zone


@pytest.mark.parametrize(
    "compression, footer",
    [
        ("SNAPPY", b"\x10\0\0\x8a\xff\xff\xff\xff\xff\xffw"),  # a chunk that claims exabytes
        ("ZLIB", b"\x04\0\0\xff\xff"),
        ("UNCOMPRESSED", b"\x1a\x80"),  # a number that never ends
        ("UNCOMPRESSED", b"\x18\x01"),  # a number where a stripe should be
        ("UNCOMPRESSED", b"\x1a\x06\x20\xff\xff\xff\xff\x7f"),  # a stripe's footer beyond the file's end
    ],
)
def test_a_damaged_footer(compression, footer):
    orc = SimpleNamespace(file_postscript_length=0, file_footer_length=len(footer), compression=compression)
    with pytest.raises((pa.ArrowInvalid, OSError)):
        writer_zone(orc, pa.BufferReader(footer + b"\0"), 0)
