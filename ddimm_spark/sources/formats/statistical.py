"""Excel, SAS, Stata, SPSS and R files, through the readers of the `formats` extra."""

from __future__ import annotations

import csv
import io
import tempfile
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, first_line, listing, suggestion
from ddimm_spark.sources.location import Location

SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_READSTAT = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por"} | {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
STATISTICAL = (*_READSTAT, ".rds", ".rda", ".rdata")


@contextmanager
def _reader(package: str, file: Location) -> Iterator[tuple[Any, str]]:
    """The reading package, and a path on this machine for it."""
    try:
        module = import_module(package)
    except ImportError:
        remedy = f"pip install {package.replace('_', '-')}, or this package's 'formats' extra"
        raise InputError(f"Reading {file.name} needs another package: {remedy}.") from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(file.path) if file.is_local else Path(folder, file.name)
        if not file.is_local:
            path.write_bytes(file.read())
        try:
            yield module, str(path)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{file} is truncated or damaged ({first_line(error)}). Save it again.") from None


def _choose(tables: dict[str, Any], wanted: str | None, file: Location) -> Any:
    if len(tables) == 1 and wanted is None:
        return next(iter(tables.values()))
    if not tables:
        raise InputError(f"{file.name} holds no table.")
    if wanted is None:
        raise InputError(f"{file.name} holds several tables: {listing(tables)}. Choose one with --sheet.")
    if wanted not in tables:
        raise InputError(f"{file.name} has no table {wanted!r} with data in it. {suggestion(wanted, tables)}")
    return tables[wanted]


def spreadsheet_text(file: Location, sheet: str | None) -> bytes:
    """A sheet as CSV, so that titles, empty rows and missing values are treated as in any text file."""
    with _reader("python_calamine", file) as (calamine, path):
        book = calamine.CalamineWorkbook.from_path(path)
        sheets = {name: rows for name in book.sheet_names if (rows := book.get_sheet_by_name(name).to_python())}
    text = io.StringIO()
    for row in _choose(sheets, sheet, file):
        exact = (int(v) if isinstance(v, float) and v.is_integer() and abs(v) < 1e15 else v for v in row)
        csv.writer(text).writerow(exact)
    return text.getvalue().encode()


def statistical_table(file: Location, sheet: str | None, coded: Collection[str]) -> pd.DataFrame:
    """Fully labelled columns become categories in the order of their codes, unless named in `coded`."""
    suffix = Path(file.name).suffix.lower()
    if suffix not in _READSTAT:
        return _r_table(file, suffix, sheet)
    with _reader("pyreadstat", file) as (readstat, path):
        table, about = getattr(readstat, _READSTAT[suffix])(path)
    for name, labels in about.variable_value_labels.items():
        if name not in coded and table[name].dropna().isin(list(labels)).all():
            order = dict.fromkeys(
                labels[code] for code in sorted(labels, key=lambda code: (isinstance(code, str), code))
            )
            table[name] = pd.Categorical(table[name].map(labels), list(order))
    if suffix == ".xpt":  # the transport format's zero is read as this by some writers and readers
        table = table.replace(5.397605346934028e-79, 0.0)
    return table


def _r_factor(codes: Any, attributes: Any) -> pd.Categorical:
    """rdata's own reads the zero that it writes for NA as the last level."""
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, list(map(str, attributes["levels"])))


def _r_table(file: Location, suffix: str, name: str | None) -> pd.DataFrame:
    with _reader("rdata", file) as (rdata, path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes such as tibbles, which it reads as plain data frames
        constructors = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            **dict.fromkeys(("factor", "ordered"), _r_factor),
            "Date": lambda days, _: pd.to_datetime(days, unit="D"),
            "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
        }
        read = rdata.read_rds if suffix == ".rds" else rdata.read_rda
        objects = read(path, constructor_dict=constructors)
    objects = {name or "": objects} if suffix == ".rds" else objects
    return _choose({str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}, name, file)
