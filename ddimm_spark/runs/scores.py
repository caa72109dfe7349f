"""The subjects' scores on disk: one Parquet file a cell, written and read by executors."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.cells.solved import Solved
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.summary import Key, Members, Scores, VarianceParts
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.runs import digests
from ddimm_spark.runs.summaries import summary_from, summary_row
from ddimm_spark.sources.files import reading, writing_on_an_executor
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.storage import Checkpoint

_ALONE = "alone_"  # starts the names of the columns at the block's own root
_HAS_EVENTS = ("has_event", "has_non_event")


@dataclass(frozen=True)
class ScoreFiles(Checkpoint):
    """A folder of cells' scores. Each file repeats its cell's summary, so that it survives a killed job."""

    folder: Location
    digests: Mapping[str, str] = field(default_factory=dict)  # as a stored run has them

    def _file(self, key: Key) -> Location:
        return self.folder / "cell-{}-{}-{}.parquet".format(*key)

    def finished(self) -> set[Key]:
        names = (re.fullmatch(r"cell-(\d+)-(\d+)-(\d+)\.parquet", info.base_name) for info in self.folder.children())
        return {(int(name[1]), int(name[2]), int(name[3])) for name in names if name}

    def save(self, solved: Solved) -> None:
        """One Parquet file a cell, with a row a subject and the summary in its metadata."""
        scores, dropped = solved.scores, solved.dropped
        assert scores is not None
        about: dict[str, Any] = {
            "summary": _described(scores),
            "dropped": list(dropped.responses.items()),
            "suspects": [[ids.tolist(), steps.tolist()] for ids, steps in dropped.suspects],
        }
        if solved.seen:
            about["seen"] = {name: [sums.tolist() for sums in seen] for name, seen in solved.seen.items()}
        columns = {"subject": scores.subjects, **_columns(scores, "")}
        columns |= dict(zip(_HAS_EVENTS, scores.has_events.T, strict=True))
        if scores.units is not None:
            columns["unit"] = scores.units
        if scores.members is not None:
            columns["members"] = _members(scores.members, scores.subjects)
        if scores.alone is not None:
            about["alone"] = _described(scores.alone)
            columns |= _columns(scores.alone, _ALONE)
        table = pa.table(columns, metadata={"ddimm": json.dumps(about)})
        with writing_on_an_executor(self.folder):
            self._file(scores.summary.key).write(partial(pq.write_table, table, use_dictionary=False))

    def loader(self, key: Key) -> _ScoreFile:
        file = self._file(key)
        return _ScoreFile(file, self.digests.get(f"scores/{file.name}"))


@dataclass(frozen=True)
class _ScoreFile:
    location: Location
    digest: str | None
    content: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the content along, where executors cannot reach the file."""
        travels = self.content is None and self.location.only_on_driver
        return _ScoreFile, (self.location, self.digest, self.location.read() if travels else self.content)

    def __call__(self) -> Solved:
        with reading(self.location):
            content = digests.checked(self.content or self.location.read(), self.location, self.digest)
            table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).combine_chunks()
        about = json.loads(table.schema.metadata[b"ddimm"])
        scores = _scores(table, "", about["summary"])
        if "alone" in about:
            scores = replace(scores, alone=_scores(table, _ALONE, about["alone"]))
        suspects = [(np.array(ids), np.array(steps, dtype=np.int16)) for ids, steps in about["suspects"]]
        seen = {name: tuple(map(np.array, sums)) for name, sums in about.get("seen", {}).items()}
        return Solved(scores, Dropped(dict(about["dropped"]), suspects), seen=seen)


def _described(scores: Scores) -> dict[str, Any]:
    shapes = {"dense_scores": scores.u.places.tolist(), "deletion_rows": scores.deletions.left.width}
    parts = scores.parts and [array.ravel().tolist() for array in scores.parts]
    return summary_row(scores.summary) | shapes | {"parts": parts}


def _columns(scores: Scores, prefix: str) -> dict[str, pa.Array]:
    """Make the scores' columns. A sparse row is a list of columns and one of values, and a deletion has several."""
    n = len(scores.subjects)
    deletions = scores.deletions.rows(np.argsort(scores.deletions.subjects, kind="stable"))
    columns = {"scores": _rows(scores.u.dense), "influence": _rows(scores.w), **_sparse("category", scores.u.rest)}
    of_subjects = np.searchsorted(deletions.subjects, np.arange(n + 1))
    sides = _sparse("left", deletions.left.tocsr()) | _sparse("right", deletions.right.tocsr())
    for name, rows in (sides | {"kinds": pa.array(deletions.kinds)}).items():
        columns[name] = pa.LargeListArray.from_arrays(of_subjects, rows)
    return {prefix + name: column for name, column in columns.items()}


def _members(members: Members, clusters: Array) -> pa.Array:
    """A list of subjects for each cluster."""
    order = np.argsort(members.clusters, kind="stable")
    starts = np.append(np.searchsorted(members.clusters[order], clusters), len(order))
    return pa.LargeListArray.from_arrays(starts, members.subjects[order])


def _read_members(lists: pa.Array, clusters: Array) -> Members:
    return Members(_ids(lists.flatten()), np.repeat(clusters, lists.value_lengths().to_numpy()))


def _ids(column: pa.Array) -> Array:
    ids = column.to_numpy(zero_copy_only=False)
    return ids.astype(str) if ids.dtype == object else ids


def _rows(matrix: Array) -> pa.Array:
    return pa.LargeListArray.from_arrays(matrix.shape[1] * np.arange(len(matrix) + 1), matrix.ravel())


def _sparse(name: str, matrix: csr_array) -> dict[str, pa.Array]:
    parts = {"columns": matrix.indices.astype(np.int32), "values": matrix.data}
    return {f"{name}_{k}": pa.LargeListArray.from_arrays(matrix.indptr.astype(np.int64), v) for k, v in parts.items()}


def _scores(table: pa.Table, prefix: str, row: dict[str, Any]) -> Scores:
    """Read back the columns whose names have this prefix."""
    columns = {
        name.removeprefix(prefix): table[name].chunk(0) for name in table.column_names if name.startswith(prefix)
    }
    summary = summary_from(row)
    subjects = _ids(table["subject"].chunk(0))
    n, p = len(subjects), len(summary.b)
    places = np.array(row.get("dense_scores", range(p)), dtype=int)
    dense = columns["scores"].flatten().to_numpy().reshape(n, len(places))
    if "deletion_rows" in row:
        u = SplitMatrix.added(dense, places, _read_sparse(columns["category_columns"], columns["category_values"], p))
        deletions = _deletions(columns, row["deletion_rows"], p + 1)
    else:
        u = SplitMatrix.of(dense)
        deletions = _older_deletions(columns.get("deletion"), p)
    return Scores(
        summary=summary,
        subjects=subjects,
        u=u,
        w=columns["influence"].flatten().to_numpy().reshape(n, len(summary.nuisance)),
        deletions=deletions,
        has_events=np.column_stack([_marks(table, name) for name in _HAS_EVENTS]),
        units=table["unit"].to_numpy() if "unit" in table.column_names else None,
        members=_read_members(table["members"].chunk(0), subjects) if "members" in table.column_names else None,
        parts=_parts(*row["parts"]) if row.get("parts") else None,
    )


def _marks(table: pa.Table, name: str) -> Array:
    """Read a column of marks. In an older run, which lacks it, everyone is marked."""
    return table[name].to_numpy() if name in table.column_names else np.ones(len(table), dtype=bool)


def _parts(whole: list[float], lone: list[float], visible: list[float], places: list[int]) -> VarianceParts:
    return VarianceParts(np.array(whole), np.array(lone), np.array(visible), np.array(places, dtype=int).reshape(-1, 3))


def _read_sparse(columns: pa.Array, values: pa.Array, width: int) -> csr_array:
    starts = np.append(0, np.cumsum(columns.value_lengths().to_numpy()))
    entries = (np.array(lists.flatten()) for lists in (values, columns))
    return csr_array((*entries, starts), shape=(len(columns), width))


def _deletions(columns: dict[str, pa.Array], height: int, width: int) -> Deletions:
    def side(name: str, size: int) -> SplitMatrix:
        rows = _read_sparse(columns[f"{name}_columns"].flatten(), columns[f"{name}_values"].flatten(), size)
        return SplitMatrix.of_sparse(rows)

    counts = columns["left_columns"].value_lengths().to_numpy()
    deletions = Deletions.of(np.repeat(np.arange(len(counts)), counts), side("left", height), side("right", width))
    return replace(deletions, kinds=columns["kinds"].flatten().to_numpy()) if "kinds" in columns else deletions


def _older_deletions(matrices: pa.Array | None, p: int) -> Deletions:
    """Read older deletions. Format 2 has a flat matrix for some of the subjects, and format 1 has none."""
    if matrices is None or not len(rows := np.flatnonzero(matrices.value_lengths().to_numpy())):
        return Deletions.none(p, p + 1)
    return Deletions.of_matrices(rows, matrices.flatten().to_numpy().reshape(len(rows), -1, p + 1))
