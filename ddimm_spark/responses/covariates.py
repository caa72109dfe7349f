"""Tables with one row a subject, joined to the responses where they are read."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, suggestion
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import Frame, Labels, Values, concatenate
from ddimm_spark.responses.hashing import id_style
from ddimm_spark.responses.kinds import Role, describe, is_list
from ddimm_spark.responses.labels import apply_labels
from ddimm_spark.responses.layout import key_columns
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.sought import tidy


@dataclass(frozen=True)
class Covariates:
    label: str
    subjects: Array  # sorted
    values: Frame  # each ends with a missing value, for subjects that the table lacks
    columns: dict[str, Column]
    warnings: list[str]

    @classmethod
    def read(
        cls, source: Source, roles: Mapping[str, Role], as_text: bool, by_digits: Collection[str], options: Options
    ) -> Covariates:
        """`roles` names the subject and the variables to take. `as_text` says that the main table's ids are text."""
        stored = {tidy(name): name for name in source.names}
        subject = options.subject
        parts = {name: _key(source, options) if name == subject else [stored[name]] for name in roles}
        names = list(dict.fromkeys(column for columns in parts.values() for column in columns))
        source.check_unique(names)
        if lists := [name for name in names if any(map(is_list, source.types(name)))]:
            raise InputError(f"{lists[0]} in {source.label} is a list. A covariates table has one value a subject.")
        warnings = apply_labels(source, parts, roles, options)
        tables = [table for split in source.splits(names, 1) for table in split.read(names, 1 << 30)]
        if not tables:
            raise InputError(f"There are no rows in {source.label}. Check how it was written or filtered.")
        columns = describe(source, parts, roles, tables, options)
        columns = {name: replace(column, by_digits=name in by_digits) for name, column in columns.items()}
        frame = {name: concatenate([c.read(table, parts[name]) for table in tables]) for name, c in columns.items()}
        ids = frame.pop(subject)
        assert isinstance(ids, Labels)
        rows = np.flatnonzero(ids.codes >= 0)
        subjects = ids.values[ids.codes[rows]].astype(str) if as_text else ids.values[ids.codes[rows]]
        order = np.argsort(subjects, kind="stable")
        subjects, rows = subjects[order], rows[order]
        if (repeated := subjects[1:][subjects[1:] == subjects[:-1]]).size:
            raise InputError(
                f"Subject {repeated[0]} has several rows in {source.label}. A covariates table needs one row a "
                "subject: remove the repeats, or put what varies into the main table."
            )
        values = {name: _with_absent(values[rows]) for name, values in frame.items()}
        return cls(label=source.label, subjects=subjects, values=values, columns=columns, warnings=warnings)

    def rows_of(self, ids: Labels) -> Array:
        """Each response's row in this table, or -1."""
        if not len(self.subjects):
            return np.full(len(ids), -1)
        wanted = ids.values.astype(str) if self.subjects.dtype.kind == "U" else ids.values
        at = np.minimum(np.searchsorted(self.subjects, wanted), len(self.subjects) - 1)
        return ids.spread(np.where(self.subjects[at] == wanted, at, -1), -1)

    def near_miss(self, ids: Array) -> str | None:
        """One of these ids that would be found but for leading zeros."""
        ours, theirs = self.subjects.astype(str), ids.astype(str)
        if "padded" not in (id_style(ours), id_style(theirs)):
            return None
        absent = theirs[~np.isin(theirs, ours)]
        return next(iter(absent[np.isin(np.char.lstrip(absent, "0"), np.char.lstrip(ours, "0"))].tolist()), None)


def _key(source: Source, options: Options) -> list[str]:
    """Give the columns on which a table is joined. Of several tables, only some may have --covariates-key."""
    name = options.covariates_key or options.subject
    if columns := key_columns(name, source) or key_columns(options.subject, source):
        return columns
    remedy = "" if options.covariates_key else " Name its column of subjects with --covariates-key."
    raise InputError(f"{source.label} has no column {name!r} to join on.{remedy} {suggestion(name, source.names)}")


def _with_absent(values: Values) -> Values:
    if isinstance(values, Labels):
        return Labels(values.values, np.append(values.codes, -1).astype(np.int32))
    return np.append(values, np.datetime64("NaT", "us") if values.dtype.kind == "M" else np.nan)
