"""SAS, Stata and SPSS files. A column whose values all have labels becomes a category, in the order of its codes."""

from pathlib import Path

import pandas as pd

from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format, reading_with
from ddimm_spark.sources.tables import TableSource

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_TRANSPORT_ZERO = 5.397605346934028e-79  # what some writers and readers make of a zero in an .xpt file


def _open(files: Files) -> Source:
    (file,), options = files.paths, files.options
    suffix, keeps_codes = Path(file.name).suffix.lower(), {options.subject, options.time, *options.missing_codes}
    with reading_with("pyreadstat", file) as (readstat, path):
        table, about = getattr(readstat, _READERS[suffix])(path)
    for name, labels in about.variable_value_labels.items():
        if name not in keeps_codes and table[name].dropna().isin(list(labels)).all():
            codes = sorted(labels, key=lambda code: (isinstance(code, str), code))
            table[name] = pd.Categorical(table[name].map(labels), list(dict.fromkeys(labels[code] for code in codes)))
    return TableSource(table.replace(_TRANSPORT_ZERO, 0.0) if suffix == ".xpt" else table, files.label)


FORMAT = Format(tuple(_READERS), _open, has_sheets=True)
