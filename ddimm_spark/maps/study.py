"""What one look at the data decides for a map: how they are read, the design's columns, and the kind of errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.families import Family
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.formulas.design import Design, DesignColumn
from ddimm_spark.formulas.encoding import Encoding, single_column
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.request import Request, subset_of
from ddimm_spark.maps.slabs import Occasions
from ddimm_spark.maps.wald import ErrorRule
from ddimm_spark.options.maps import MapOptions
from ddimm_spark.plan import checks, learning
from ddimm_spark.plan.scan import Scan, scanner_for
from ddimm_spark.plan.survey import Survey
from ddimm_spark.responses import dropping
from ddimm_spark.responses.dropping import KEPT
from ddimm_spark.responses.finding import find_variables, other_tables, types_of
from ddimm_spark.responses.frame import Frame, n_rows, select
from ddimm_spark.responses.hashing import keys
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.sought import tidy
from ddimm_spark.stages.job import Opened

_OF_IMAGES = (".nii", ".gii", ".gz", ".mgh", ".mgz", ".img", ".hdr")  # the endings by which --images names one file


@dataclass(frozen=True)
class Study:
    """How a map's data are read and encoded, and what errors it gets. It is sent to the executors."""

    reader: Reader
    row_reader: Reader | None  # of all but the outcome, where a stored row has one design for all its locations
    encoding: Encoding
    family: Family
    cluster: str | None
    outcome: str  # the variable that has a value at each location
    effects: Sequence[str]  # the terms that are fixed effects, beside the subject's
    rule: ErrorRule
    n_rows: int  # complete ones: stored rows where there is a `row_reader`, and otherwise responses

    def complete(self, frame: Frame) -> tuple[Array, dict[str, int]]:
        """The rows that have every variable and some weight, and how many of the others each reason drops."""
        subject = self.reader.subject
        names = [name for name in self.reader.variables if name in frame]
        dropping.with_subjects(frame, subject, [self.outcome if self.outcome in frame else names[-1]])
        reasons = dropping.first_missing(frame, names)
        reasons = np.full(n_rows(frame), KEPT) if reasons is None else reasons
        kept = np.flatnonzero(reasons == KEPT)
        if (weights := self.encoding.total_weights(select(frame, kept))) is not None:
            reasons[kept[weights == 0]] = len(names)
        listed = [*map(self.reader.reason_for_lacking, names), "zero weight"]
        counts = np.bincount(reasons[reasons != KEPT], minlength=len(listed))
        return np.flatnonzero(reasons == KEPT), {word: int(n) for word, n in zip(listed, counts, strict=True) if n}

    @cached_property
    def design(self) -> Design:
        """The formula's columns, and after them any factor of an interaction that is not among them."""
        columns = list(self.encoding.mean.columns)
        for part in (part for column in self.encoding.mean.columns for part in column.parts):
            if all(column.parts != [part] for column in columns):
                columns.append(DesignColumn("", "", [part]))
        return replace(self.encoding.mean, columns=columns)

    def factors(self) -> list[list[int]]:
        """List, for each of the formula's columns, those of `design` whose product it is."""
        parts = [column.parts for column in self.design.columns]
        return [[parts.index([part]) for part in column.parts] for column in self.encoding.mean.columns]

    def occasions(self, frame: Frame) -> Occasions:
        """Encode some complete rows."""
        encoding = self.encoding
        n = n_rows(frame)
        subjects = keys(frame[self.reader.subject])
        weights = encoding.total_weights(frame)
        return Occasions(
            subjects=subjects,
            units=subjects if self.cluster is None else keys(frame[self.cluster]),
            x=np.array(self.design.encode(frame, n), dtype=float).T,
            weights=np.ones(n) if weights is None else weights.astype(float),
            offset=np.zeros(n) if encoding.offset is None else single_column(encoding.offset, frame).astype(float),
        )

    def y(self, values: Array, frame: Frame) -> Array:
        """The formula's outcome from the variable's values, with a row for each of the frame's. Some may be missing."""
        outcome = self.encoding.outcome
        present = ~np.isnan(values)
        if not present.any():
            return values
        if expression(outcome.code).is_variable:
            self.encoding.y({self.outcome: np.array([np.nanmin(values), np.nanmax(values)])}, self.family)
            return values
        others = select({name: frame[name] for name in outcome.variables if name in frame}, np.nonzero(present)[0])
        y = np.full(values.shape, np.nan)
        y[present] = self.encoding.y(others | {self.outcome: values[present]}, self.family)
        return y


def study_of(inputs: Opened, own: MapOptions) -> tuple[Study, Source, list[str]]:
    """Give the study, the source from which to read the data again, and warnings."""
    source = inputs.source
    options = inputs.options
    tables = other_tables(inputs.options)
    request = Request.of(options, [source, *tables])
    roles = request.roles(options)
    if own.location:
        if own.location in (name for factor in request.factors for name in factor.variables):
            raise InputError(f"Each {own.location} has its own coefficients already. Leave it out of the formula.")
        roles[own.location] = "label"
    if own.scans:
        check_known([own.scans[0]], request.outcome.variables, "--images names {name}, which is not the outcome.")
        if own.scans[0] in _beside_the_outcome(request):
            raise InputError(f"{own.scans[0]} is in the scans, so it can only be the outcome. Use it nowhere else.")
        del roles[own.scans[0]]
        is_column = any(own.scans[1] in map(tidy, table.names) for table in (source, *tables))
        if is_column or not own.scans[1].lower().endswith(_OF_IMAGES):
            roles[own.scans[1]] = "label"
    reader, sample, warnings = find_variables(
        source, tables, roles, options, subset_of(options), compared=request.compared
    )
    request = request.settled(types_of(reader), options)
    outcome = _outcome(reader, request, own)
    row_reader = _row_reader(reader, request, own)
    source = inputs.engine().for_two_readings(source, reader.stored(reader.variables), reader.width)

    scanned = row_reader or reader
    scanner = scanner_for(source, scanned, request, replace(options, time=None), sample, learns=True)
    scanner = replace(scanner, variables=scanned.variables, occasion=[], by_rows=False)
    splits = inputs.engine().splits(source, scanned.stored(scanned.variables), scanned.width)
    scan: Scan = splits.map(scanner).total("planning") or Scan()
    if not scan.responses:
        raise InputError(checks.nothing_left(reader, sample))
    encoding = learning.encoding(request, replace(scanner, reader=reader), scan, None, options)
    survey = Survey.of_scan(scanner, scan, options, 0, None)
    study = Study(
        reader=reader,
        row_reader=row_reader,
        encoding=encoding,
        family=options.model.outcome_family(),
        cluster=options.clustered_by,
        outcome=outcome,
        effects=request.effects,
        rule=ErrorRule(options.small_sample, None if survey is None else sum(survey.sizes.values())),
        n_rows=scan.responses,
    )
    return study, source, [*request.warnings(options), *warnings, *checks.doubts(scan, scanner, sample)]


def _outcome(reader: Reader, request: Request, own: MapOptions) -> str:
    layout, variables = reader.layout, request.outcome.variables
    spread = [name for name in variables if name in layout.wide or name in layout.arrays]
    if own.scans and (layout.wide or layout.arrays):
        raise InputError("With --images, the table needs one row a scan and one value a column.")
    if not (own.scans or spread or (own.location and own.location != layout.position)):
        raise InputError(
            "Say where the locations are: --location for a long table, --wide or --outcomes for columns, or --images "
            "for scans."
        )
    return own.scans[0] if own.scans else (spread or variables)[0]


def _beside_the_outcome(request: Request) -> set[str]:
    return {name for factor in (*request.factors, *request.numeric) for name in factor.variables}


def _row_reader(reader: Reader, request: Request, own: MapOptions) -> Reader | None:
    """Give a reader of all but the outcome, if only that number differs between the locations of a row."""
    if own.scans:
        return reader
    layout = reader.layout
    spread = [*layout.wide, *layout.arrays]
    if len(spread) != 1 or reader.columns[spread[0]].kind != "number":
        return None
    used = _beside_the_outcome(request) | set(reader.subset.variables if reader.subset else ())
    if used & {*spread, *layout.fields, layout.position}:
        return None
    fields = [name for name in layout.fields if name != layout.position]
    if own.location not in (None, layout.position) and fields != [own.location]:  # several columns are one location
        return None
    columns = {name: column for name, column in reader.columns.items() if name not in spread}
    of_rows = replace(layout, wide={}, arrays={}, fields={}, position=None)
    return replace(reader, layout=of_rows, columns=columns, width=1)
