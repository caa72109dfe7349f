"""What `fit_map` returns, and `load` for a stored map."""

from __future__ import annotations

import json
import os
from copy import deepcopy
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, check_known
from ddimm_spark.maps import words
from ddimm_spark.maps.scans import Space
from ddimm_spark.results.pages import page_at
from ddimm_spark.views.summary import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTS = 6


class Map:
    """The same regression at every location. `path` is where it is stored, if it is."""

    def __init__(self, described: dict[str, Any], table: pd.DataFrame, space: Space | None) -> None:
        self._described, self._table, self._space = described, table, space
        self.path: str | None = None

    @property
    def n_subjects(self) -> int:
        return self._described["n_subjects"]

    @property
    def n_observations(self) -> int:
        return self._described["n_observations"]

    @property
    def n_locations(self) -> int:
        return self._described["n_locations"]

    @property
    def warnings(self) -> list[str]:
        return list(self._described["warnings"])

    def table(self, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each coefficient and location. `p_fwe` is given for the tested terms."""
        table = self._table.copy()
        if exponentiate:
            with np.errstate(over="ignore"):
                table[["estimate", "ci_low", "ci_high"]] = np.exp(table[["estimate", "ci_low", "ci_high"]])
            table["std_error"] *= table.estimate
        return table

    def _rows(self, name: str | None) -> pd.DataFrame:
        name = self._described["tested"][0] if name is None else name
        check_known([name], [row["name"] for row in self._described["surviving"]], "There is no coefficient {name}.")
        return self._table[self._table.name == name]

    def image(self, name: str, what: str = "estimate") -> Any:
        """One of the table's columns as a nibabel image like the scans. It is not a number where the map is empty."""
        if self._space is None:
            raise InputError("This map is of a table's locations, which have no geometry. Use table().")
        check_known([what], list(self._table.columns[2:]), "There is no image of {name}.")
        rows = self._rows(name)
        if what == "p_fwe" and name not in self._described["tested"]:
            raise InputError(f"{name} has no family-wise p-values. Fit the map again, and name it in --test.")
        return self._space.geometry.image(self._space.inside, rows[what].to_numpy(), f"{name} {what}")

    def plot(self, name: str | None = None) -> Figure:
        """Slices of a volume, or else the locations in order. By default it is of the first tested coefficient."""
        plots = import_module("ddimm_spark.maps.plots")
        space = self._space
        alpha = round(1 - self._described["level"], 12)
        if space is not None and space.geometry.kind == "volume":
            return plots.slices(self._rows(name), space, alpha)
        return plots.ordered(self._rows(name), alpha)

    def summary(self, exponentiate: bool = False) -> Text:
        return words.summary(self._described, exponentiate)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return deepcopy(self._described)

    def to_json(self) -> str:
        return json.dumps(self._described, indent=2, allow_nan=False)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        write, report, described = page_at(path), import_module("ddimm_spark.views.report"), self._described
        write(
            report.rendered(
                "map.html",
                formula=described["formula"],
                facts=list(words.facts(described)),
                warnings=described["warnings"],
                surviving=words.surviving(described),
                peaks=words.peaks(described),
                pictures={name: report.picture(self.plot(name)) for name in described["tested"][:_MOST_PLOTS]},
            )
        )

    def __repr__(self) -> str:
        return str(self.summary())


def space_of(found: Map) -> Space | None:
    """For the package's own use."""
    return found._space
