"""R's data files."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format, choose_table, reading_with
from ddimm_spark.sources.tables import TableSource


def _open(files: Files) -> Source:
    """An .rds file holds one object; an .RData file may hold several, of which --sheet names one."""
    (file,) = files.paths
    with reading_with("rdata", file) as (rdata, path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes such as tibbles, which it reads as plain data frames
        constructors = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            **dict.fromkeys(("factor", "ordered"), _factor),
            "Date": lambda days, _: pd.to_datetime(days, unit="D"),
            "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
        }
        if file.name.lower().endswith(".rds"):
            objects = {files.sheet or "": rdata.read_rds(path, constructor_dict=constructors)}
        else:
            objects = rdata.read_rda(path, constructor_dict=constructors)
    tables = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return TableSource(choose_table(tables, files.sheet, file), files.label)


def _factor(codes: Any, attributes: Any) -> pd.Categorical:
    """rdata's own reads the zero that it writes for NA as the last level."""
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, list(map(str, attributes["levels"])))


FORMAT = Format((".rds", ".rda", ".rdata"), _open, has_sheets=True)
