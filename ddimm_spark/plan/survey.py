"""A survey's strata and primary sampling units (PSUs)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, listing
from ddimm_spark.gmm.variance.survey import Sampling
from ddimm_spark.plan.units import Counted, Unit, UnitColumns
from ddimm_spark.responses.frame import Frame


@dataclass(frozen=True)
class Survey:
    """A unit is a stratum's label and a PSU's, either of which is empty where the design has none."""

    stratum_column: str | None
    psu_column: str | None
    units: list[Unit]
    n_subjects: dict[str, int]  # in each stratum, with those who were dropped; only where there are no PSUs

    @classmethod
    def of(cls, columns: UnitColumns, counted: Counted) -> Survey:
        subjects = {stratum: found.count for stratum, found in sorted(counted.subjects.items())}
        return cls(columns.stratum, columns.psu, sorted(counted.units), subjects)

    def joined(self, other: Survey) -> Survey:
        """The design of two runs together. They may have subjects in common, so counts are not added."""
        counts = Counter(self.n_subjects) | Counter(other.n_subjects)
        return replace(self, units=sorted({*self.units, *other.units}), n_subjects=dict(counts))

    def with_subjects(self, in_units: Mapping[int, int]) -> Survey:
        """Counts at least those who have scores."""
        if self.psu_column:
            return self
        present = Counter({self.units[unit][0]: count for unit, count in in_units.items()})
        return replace(self, n_subjects=dict(Counter(self.n_subjects) | present))

    @property
    def sizes(self) -> dict[str, int]:
        """The PSUs in each stratum."""
        return dict(Counter(stratum for stratum, _ in self.units)) if self.psu_column else self.n_subjects

    @property
    def sampling(self) -> Sampling:
        place = {stratum: at for at, stratum in enumerate(self.sizes)}
        strata = np.array([place[stratum] for stratum, _ in self.units])
        return Sampling(strata, np.array(list(self.sizes.values())), has_psus=bool(self.psu_column))

    def places(self, units: list[Unit]) -> Array:
        place = {unit: at for at, unit in enumerate(self.units)}
        return np.array([place.get(unit, -1) for unit in units], dtype=np.int32)

    def codes(self, frame: Frame) -> Array:
        """Each complete row's unit; -1 for one that the plan has not seen."""
        units, codes = UnitColumns(self.stratum_column, self.psu_column).of_rows(frame)
        return self.places(units).take(codes)

    def check(self) -> None:
        lonely = [stratum for stratum, size in self.sizes.items() if size < 2]
        if not lonely:
            return
        what = f"PSU ({self.psu_column})" if self.psu_column else "subject"
        if self.stratum_column is None:
            raise InputError(f"There is only one {what}, so no variance can be estimated. Check the column.")
        raise InputError(
            f"There is only one {what} where {self.stratum_column} is {listing(lonely)}, so no variance can be "
            "estimated there. Merge each such stratum with a similar one. To study some subjects only, keep the "
            "others' rows and make their outcome missing."
        )
