"""A survey's design: its strata and primary sampling units (PSUs), or its replicates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, listing
from ddimm_spark.inference.designs import Replicates, SamplingDesign, Strata
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.scan import Scan, Scanner
from ddimm_spark.plan.units import Unit, UnitColumns
from ddimm_spark.responses.frame import Frame, label


@dataclass(frozen=True)
class Survey:
    """A survey's design. A unit is a stratum's label and a PSU's, either of which is empty if there is none."""

    stratum_column: str | None
    psu_column: str | None
    units: list[Unit]
    n_subjects: dict[str, int]  # in each stratum, with those who were dropped; only where there are no PSUs
    fpc: dict[str, float] = field(default_factory=dict)  # each stratum's population of PSUs, or its sampling fraction
    lonely_psu: str | None = None
    n_replicates: int = 0
    replicate_scale: float | None = None

    @classmethod
    def of_scan(
        cls, scanner: Scanner, scan: Scan, options: Options, n_replicates: int, earlier: Survey | None
    ) -> Survey | None:
        """Give None where the options name no design. A table of covariates lists its units, if it has the columns."""
        if (columns := scanner.units) is None or scan.units is None:
            return None
        in_tables = (columns.in_table(table, scanner.reader.subject) for table in scanner.reader.covariates)
        counted = next(filter(None, in_tables), scan.units)
        survey = cls(
            stratum_column=columns.stratum,
            psu_column=columns.psu,
            units=sorted(counted.units),
            n_subjects={stratum: ids.count for stratum, ids in sorted(counted.subjects.items())},
            fpc=_one_each(counted.fpc),
            lonely_psu=options.lonely_psu,
            n_replicates=n_replicates,
            replicate_scale=options.replicate_scale,
        )
        if earlier is not None:
            survey = survey.joined(earlier)
        survey.check()
        return survey

    def joined(self, other: Survey) -> Survey:
        """The design of two runs together. They may have subjects in common, so counts are not added."""
        counts = Counter(self.n_subjects) | Counter(other.n_subjects)
        strata = self.fpc | other.fpc
        fpc = _one_each({stratum: {value, self.fpc.get(stratum, value)} for stratum, value in strata.items()})
        return replace(self, units=sorted({*self.units, *other.units}), n_subjects=dict(counts), fpc=fpc)

    def with_subjects(self, in_units: Mapping[int, int]) -> Survey:
        """Raise each stratum's count of subjects to that of those who have scores."""
        if self.psu_column:
            return self
        present = Counter({self.units[unit][0]: count for unit, count in in_units.items()})
        return replace(self, n_subjects=dict(Counter(self.n_subjects) | present))

    @property
    def sizes(self) -> dict[str, int]:
        """The PSUs in each stratum."""
        return dict(Counter(stratum for stratum, _ in self.units)) if self.psu_column else self.n_subjects

    @property
    def fractions(self) -> dict[str, float]:
        """The share of each stratum's PSUs that were drawn."""
        are_sizes = max(self.fpc.values(), default=0) > 1
        given = {stratum: (size, self.fpc.get(stratum, 0.0)) for stratum, size in self.sizes.items()}
        return {stratum: size / value if are_sizes and value else value for stratum, (size, value) in given.items()}

    @property
    def design(self) -> SamplingDesign:
        if self.replicate_scale is not None:
            return Replicates(self.n_replicates, self.replicate_scale)
        place = {stratum: at for at, stratum in enumerate(self.sizes)}
        return Strata(
            strata=np.array([place[stratum] for stratum, _ in self.units]),
            sizes=np.array(list(self.sizes.values())),
            fractions=np.array(list(self.fractions.values())),
            has_psus=bool(self.psu_column),
            adjusts=self.lonely_psu == "adjust",
        )

    def places(self, units: list[Unit]) -> Array:
        place = {unit: at for at, unit in enumerate(self.units)}
        return np.array([place.get(unit, -1) for unit in units], dtype=np.int32)

    def codes(self, frame: Frame) -> Array:
        """Each complete row's unit; -1 for one that the plan has not seen."""
        units, codes = UnitColumns(self.stratum_column, self.psu_column).of_rows(frame)
        return self.places(units).take(codes)

    def check(self) -> None:
        what = f"PSU ({self.psu_column})" if self.psu_column else "subject"
        sizes = self.sizes
        fractions = self.fractions
        for stratum, value in self.fpc.items():
            if not 0 < fractions[stratum] <= 1:
                raise InputError(
                    f"--fpc is {label(value)}{_where(stratum)}, where {sizes[stratum]:,} were drawn. Give each stratum "
                    f"the size of its population, counting each {what}, or give each its sampling fraction."
                )
        lonely = [stratum for stratum, size in sizes.items() if size < 2 and fractions[stratum] < 1]
        if lonely and self.stratum_column is None:
            raise InputError(f"There is only one {what}, so no variance can be estimated. Check the column.")
        if lonely and self.lonely_psu is None:
            raise InputError(
                f"There is only one {what} where {self.stratum_column} is {listing(lonely)}, so no variance can be "
                "estimated there. Merge each such stratum with a similar one, or give --lonely-psu adjust or "
                "certainty. To study some subjects only, keep all the rows and use --subset."
            )

    def doubts(self, options: Options) -> Iterator[str]:
        if not options.sampling_weights and len({round(fraction, 12) for fraction in self.fractions.values()}) > 1:
            yield (
                "The strata have different sampling fractions, but all rows count equally: --fpc gives no weights. "
                "Name them with --sampling-weights."
            )


def _where(stratum: str) -> str:
    return f" in stratum {stratum}" if stratum else ""


def _one_each(fpc: Mapping[str, set[float]]) -> dict[str, float]:
    """Give each stratum's one value of --fpc. An infinite population needs no correction, and is left out."""
    for stratum, values in fpc.items():
        if len(values) > 1:
            low, high = label(min(values)), label(max(values))
            raise InputError(
                f"--fpc is both {low} and {high}{_where(stratum)}. It must have one value in each stratum."
            )
    return {stratum: min(values) for stratum, values in sorted(fpc.items()) if values - {np.inf}}
