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
from ddimm_spark.maps import atlases, findings, words
from ddimm_spark.maps.space import Space
from ddimm_spark.results.pages import page_at
from ddimm_spark.views.summary import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTS = 6


class Map:
    """The same regression at every location. `path` is where it is stored, if it is.

    A `name` is that of a coefficient, of a contrast, or of a tested term with several coefficients.
    """

    def __init__(
        self, described: dict[str, Any], table: pd.DataFrame, tests: pd.DataFrame | None, space: Space | None
    ) -> None:
        self._described, self._table, self._tests, self._space = described, table, tests, space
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
        """A row for each coefficient or contrast, and location. `p_fwe` is given for those that are tested."""
        table = self._table.copy()
        if exponentiate:
            with np.errstate(over="ignore"):
                table[["estimate", "ci_low", "ci_high"]] = np.exp(table[["estimate", "ci_low", "ci_high"]])
            table["std_error"] *= table.estimate
        return table

    def term_tests(self) -> pd.DataFrame:
        """A row for each tested term and location: the Wald test of `Result.term_tests`, with corrected p-values."""
        if self._tests is None:
            raise InputError("This map was stored by a release that had no tests of terms. Fit it again.")
        return self._tests.copy()

    @property
    def _alpha(self) -> float:
        return findings.alpha_of(self._described["level"])

    @property
    def _joint(self) -> list[str]:
        return [test["name"] for test in self._described.get("joint_tests", ())]

    def _rows(self, name: str | None) -> pd.DataFrame:
        """Give a row for each location, in their order."""
        known = [*(row["name"] for row in self._described["surviving"]), *self._joint]
        name = self._described["tested"][0] if name is None else name
        name = name if name in known else self._described.get("aliases", {}).get(name, name)
        check_known([name], known, "There is no coefficient {name}.")
        table = self.term_tests() if name in self._joint else self._table
        return table[table.name == name].reset_index(drop=True)

    def _column(self, rows: pd.DataFrame, what: str, among: list[str], fault: str) -> pd.Series:
        if what == "p_tfce" and what not in rows:
            raise InputError("This map has no p_tfce. Fit it again with --tfce.")
        check_known([what], [name for name in among if name in rows], fault)
        name = rows.name[0]
        if what in ("p_fwe", "p_tfce") and name not in (*self._described["tested"], *self._joint):
            raise InputError(f"{name} has no family-wise p-values. Fit the map again, and name it in --test.")
        return rows[what]

    def _survives(self, rows: pd.DataFrame, by: str) -> Any:
        p_values = self._column(rows, by, ["p_value", *findings.CORRECTIONS], "by= cannot be {name}.")
        return (p_values <= self._alpha).to_numpy()

    def _scans_space(self) -> Space:
        if self._space is None:
            raise InputError("This map is of a table's locations, which have no geometry. Use table().")
        return self._space

    def image(self, name: str, what: str = "estimate") -> Any:
        """Give one of the columns, as a nibabel image like the scans. A joint test's estimate is its statistic.

        It is not a number where the map is empty.
        """
        space = self._scans_space()
        rows = self._rows(name)
        what = "statistic" if what == "estimate" and "statistic" in rows else what
        values = self._column(rows, what, list(rows.columns[2:]), "There is no image of {name}.")
        return space.geometry.image(space.inside, values.to_numpy(), f"{rows.name[0]} {what}")

    def clusters(self, name: str | None = None, by: str = "p_fwe", atlas: Any = None) -> pd.DataFrame:
        """Give the connected regions of one sign that survive `by`, largest first, each with the figures of its peak.

        `atlas` adds the peak's `label`. It is an image or its path, or {"maps": IMAGE, "labels": NAMES} as in nilearn.
        """
        space = self._scans_space()
        rows = self._rows(name)
        space.check_has_neighbours("clusters()")
        peaks = findings.regions(rows, self._survives(rows, by), self._alpha, space)
        peaks = peaks[["size", "location", "x", "y", "z", *rows.columns[2:]]]
        if atlas is not None:
            peaks = peaks.assign(label=atlases.labels_at(atlas, peaks, space))
        return peaks.sort_values("size", ascending=False, kind="stable").reset_index(drop=True)

    def plot(self, name: str | None = None, *, by: str | None = None, background: Any = None, ax: Any = None) -> Figure:
        """Draw what survives `by`: in slices of a volume, on a surface, or in a volcano plot of named locations.

        By default it is the first tested coefficient, under TFCE or else the strictest correction that it has.
        `background` is an anatomical image or a surface's shading, or the path of one; False draws none. A surface's
        `ax` is two 3-D axes for each hemisphere.
        """
        rows = self._rows(name)
        by = by or next((key for key in ("p_tfce", "p_fwe") if key in rows and rows[key].count()), "p_fdr")
        plots = import_module("ddimm_spark.maps.plots")
        shown = plots.Shown(rows, self._survives(rows, by), by, self._alpha)
        return plots.figure(shown, self._space, background, ax)

    def summary(self, exponentiate: bool = False) -> Text:
        """What was fitted, how many locations survive each correction, and their peaks, as text."""
        return words.summary(self._described, exponentiate)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return deepcopy(self._described)

    def to_json(self) -> str:
        return json.dumps(self._described, indent=2, allow_nan=False)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        write = page_at(path)
        report = import_module("ddimm_spark.views.report")
        described = self._described
        names = [*self._joint, *described["tested"]][:_MOST_PLOTS]
        write(
            report.rendered(
                "map.html",
                formula=described["formula"],
                facts=list(words.facts(described)),
                warnings=described["warnings"],
                surviving=words.surviving(described),
                peaks=words.peaks(described),
                pictures={words.caption(described, name): report.picture(self.plot(name)) for name in names},
            )
        )

    def __repr__(self) -> str:
        return str(self.summary())


def space_of(fitted: Map) -> Space | None:
    """Give the package's own modules the map's space."""
    return fitted._space
