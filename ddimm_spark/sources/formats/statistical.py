"""SAS, Stata and SPSS files, through pyreadstat."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.labelled import Labelled
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import reading_with
from ddimm_spark.sources.tables import LazySource, from_pandas

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_TRANSPORT_ZERO = 5.397605346934028e-79  # what some writers and readers make of a zero in an .xpt file
_NOT_A_DATE = re.compile(r"(?i)(F|A|BEST|\$.*)?[\d.]*|%-?[\d.]+[a-z]c?|NULL")  # the commonest display formats


class _StatisticalSource(LazySource):
    """A file of SAS, SPSS or Stata. Numbers are read raw, and a column that is shown as a date is read again."""

    def __init__(self, label: str, file: Location, encoding: str | None) -> None:
        self._file, self._encoding = file, encoding
        with reading_with("pyreadstat", file) as (readstat, path):
            self._suffix = Path(path).suffix.lower()
            try:
                self._raw, about = self._reader(readstat, path)(disable_datetime_conversion=True)
            except UnicodeError:
                self._encoding = "latin1"
                self._raw, about = self._reader(readstat, path)(disable_datetime_conversion=True)
                self.warnings = [f"{label} was read as latin1. If names look wrong, give its --encoding."]
        self._formats, self._descriptions = about.original_variable_types, about.column_names_to_labels
        self._labels = about.variable_value_labels or self._from_catalogue(about)
        super().__init__(label, list(self._raw.columns), len(self._raw))

    def _reader(self, readstat: Any, path: str) -> Callable[..., tuple[pd.DataFrame, Any]]:
        settings = {"encoding": self._encoding} if self._encoding and self._suffix != ".por" else {}
        return partial(getattr(readstat, _READERS[self._suffix]), path, **settings)

    def _from_catalogue(self, about: Any) -> dict[str, dict[Any, str]]:
        """Read the labels that SAS keeps in a file of their own."""
        if self._suffix != ".sas7bdat":
            return {}
        for stem in (self._file.name.partition(".")[0], "formats"):
            if (catalogue := self._file.parent / f"{stem}.sas7bcat").exists():
                with reading_with("pyreadstat", catalogue) as (readstat, path):
                    labels = readstat.read_sas7bcat(path)[1].value_labels
                return {name: labels[key] for name, key in about.variable_to_label.items() if key in labels}
        return {}

    def described_as(self, column: str) -> str | None:
        return self._descriptions.get(column)

    def convert(self, name: str) -> pa.Array | Labelled:
        values = self._raw[name]
        if self._suffix == ".xpt":
            values = values.replace(_TRANSPORT_ZERO, 0.0)
        if not _NOT_A_DATE.fullmatch(self._formats.get(name) or ""):
            values = self._as_displayed(name, values)
        array = pa.chunked_array([from_pandas(values)]).combine_chunks()
        is_labelled = name in self._labels and not pa.types.is_temporal(array.type)
        return Labelled(array, self._labels[name]) if is_labelled else array

    def _as_displayed(self, name: str, raw: pd.Series) -> pd.Series:
        """Convert a column that is shown as dates. Times stay in seconds, since pyreadstat wraps them at 24 hours."""
        with reading_with("pyreadstat", self._file) as (readstat, path):
            shown = self._reader(readstat, path)(usecols=[name])[0][name]
        first = next(iter(shown.dropna()), None)
        if isinstance(first, datetime.time):
            return raw / 1000 if self._suffix == ".dta" else raw
        return shown if isinstance(first, datetime.date) else raw


def _open(files: Files) -> Source:
    (file,) = files.paths
    return _StatisticalSource(files.label, file, files.options.encoding)


FORMAT = Format(tuple(_READERS), _open, has_sheets=True)
