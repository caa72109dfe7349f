"""Excel and ODS workbooks. A sheet is read as CSV, so that titles, empty rows and missing values are treated alike."""

import csv
import io
from dataclasses import replace
from datetime import timedelta
from typing import Any

from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.formats.delimited import TextSource
from ddimm_spark.sources.packages import reading_with

_EXACT = 1e15  # a spreadsheet keeps this many digits of a whole number


def _open(files: Files) -> Source:
    (file,) = files.paths
    with reading_with("python_calamine", file) as (calamine, path):
        book = calamine.CalamineWorkbook.from_path(path)
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    text = io.StringIO()
    rows = files.choose({name: rows for name, rows in sheets.items() if rows})
    csv.writer(text).writerows([_as_written(value, files.options.decimal or ".") for value in row] for row in rows)
    as_csv = replace(files, options=replace(files.options, encoding="utf8", delimiter=","), among_others=False)
    return TextSource(as_csv, [text.getvalue().encode()])


def _as_written(value: Any, decimal: str) -> Any:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' if value < timedelta() else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() and abs(value) < _EXACT else str(value).replace(".", decimal)


FORMAT = Format((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _open, has_sheets=True)
