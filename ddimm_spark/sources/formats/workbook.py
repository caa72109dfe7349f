"""Excel and ODS workbooks. A sheet is read as CSV, so that titles, empty rows and missing values are treated alike."""

import csv
import io
from typing import Any

from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format, choose_table, reading_with
from ddimm_spark.sources.formats.delimited import TextSource

_EXACT = 1e15  # a spreadsheet keeps this many digits of a whole number


def _open(files: Files) -> Source:
    (file,) = files.paths
    with reading_with("python_calamine", file) as (calamine, path):
        book = calamine.CalamineWorkbook.from_path(path)
        sheets = {name: rows for name in book.sheet_names if (rows := book.get_sheet_by_name(name).to_python())}
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_written, row) for row in choose_table(sheets, files.sheet, file))
    return TextSource(files.label, files.root, [text.getvalue().encode()], encoding="utf8", delimiter=",")


def _as_written(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < _EXACT else value


FORMAT = Format((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _open, has_sheets=True)
