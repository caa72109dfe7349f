"""Finding a survey's strata and PSUs. Rows count even if they lack an outcome or a term."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.plan.limits import MOST_GROUPS, check_count
from ddimm_spark.plan.sketches import Distinct, distinct_subjects
from ddimm_spark.responses.covariates import Covariates
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Frame, Labels, factorise, label, n_rows, select

Unit = tuple[str, str]  # the labels of a stratum and of a PSU within it


class Counted(NamedTuple):
    units: set[Unit]
    subjects: dict[str, Distinct]  # by stratum, where there are no PSUs
    fpc: dict[str, set[float]]  # the least and the greatest value in each stratum


class UnitColumns(NamedTuple):
    stratum: str | None
    psu: str | None
    fpc: str | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in self if name]

    def of_rows(self, frame: Frame) -> tuple[list[Unit], Array]:
        """The distinct units, and each row's place among them. A PSU's label holds within its stratum."""
        nothing = Labels(np.array([""]), np.zeros(n_rows(frame), dtype=np.int8))
        strata, psus = (factorise(frame[name]) if name else nothing for name in (self.stratum, self.psu))
        pairs = factorise(strata.codes.astype(np.int64) * len(psus.values) + psus.codes)
        of_stratum, of_psu = np.divmod(pairs.values, max(len(psus.values), 1))
        labels = zip(strata.values[of_stratum], psus.values[of_psu], strict=True)
        return [(str(label(stratum)), str(label(psu))) for stratum, psu in labels], pairs.codes

    def in_rows(self, whole: Frame, subject: str) -> Counted:
        """Count the units in some rows. With --fpc the count of subjects is exact, for the sampling fraction."""
        frame = complete({name: whole[name] for name in (subject, self.stratum, self.psu) if name})
        units, codes = self.of_rows(frame)
        check_count(len(units), f"--psu {self.psu}" if self.psu else f"--strata {self.stratum}", MOST_GROUPS)
        ids, subjects = frame[subject], {}
        assert isinstance(ids, Labels)
        if not self.psu:
            subjects = {unit[0]: distinct_subjects(ids[at], bool(self.fpc)) for unit, at in _rows_of(units, codes)}
        return Counted(set(units), subjects, self._populations(whole, subject))

    def _populations(self, whole: Frame, subject: str) -> dict[str, set[float]]:
        if self.fpc is None:
            return {}
        frame = complete({name: whole[name] for name in (subject, *self.names)})
        values = np.asarray(frame[self.fpc], dtype=float)
        strata = UnitColumns(self.stratum, None).of_rows(frame)
        return {unit[0]: {float(values[at].min()), float(values[at].max())} for unit, at in _rows_of(*strata)}

    def in_table(self, table: Covariates, subject: str) -> Counted | None:
        """Count the units in a covariates table that holds the design. It may have subjects with no response."""
        if not self.names or not set(self.names) <= set(table.values):
            return None
        frame = select({name: table.values[name] for name in self.names}, slice(len(table.subjects)))
        return self.in_rows(frame | {subject: Labels(table.subjects, np.arange(len(table.subjects)))}, subject)


def _rows_of(units: list[Unit], codes: Array) -> Iterator[tuple[Unit, Array]]:
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return zip(units, rows, strict=False)  # no rows at all still make one list
