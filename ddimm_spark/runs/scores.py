"""The subjects' scores on disk: one Parquet file a cell, written and read by executors."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.arrays import Array
from ddimm_spark.cells.solved import Solved
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.summaries.summary import Deletions, Key, Scores
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.runs.summaries import summary_from, summary_row
from ddimm_spark.sources.files import reading
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.solve import Checkpoint

_ALONE = "alone_"  # starts the names of the columns at the block's own root


@dataclass(frozen=True)
class ScoreFiles(Checkpoint):
    """A file's metadata repeats its cell's summary, so that a finished cell survives a killed job."""

    folder: Location

    def _file(self, key: Key) -> Location:
        return self.folder / "cell-{}-{}-{}.parquet".format(*key)

    def finished(self) -> set[Key]:
        names = (re.fullmatch(r"cell-(\d+)-(\d+)-(\d+)\.parquet", info.base_name) for info in self.folder.children())
        return {(int(name[1]), int(name[2]), int(name[3])) for name in names if name}

    def save(self, solved: Solved) -> None:
        """One Parquet file a cell, with a row a subject and the summary in its metadata."""
        scores, dropped = solved.scores, solved.dropped
        assert scores is not None
        about = {
            "summary": summary_row(scores.summary),
            "dropped": list(dropped.responses.items()),
            "suspects": [[ids.tolist(), steps.tolist()] for ids, steps in dropped.suspects],
        }
        columns = {"subject": scores.subjects, **_columns(scores, "")}
        if scores.units is not None:
            columns["unit"] = scores.units
        if scores.alone is not None:
            about["alone"] = summary_row(scores.alone.summary)
            columns |= _columns(scores.alone, _ALONE)
        table = pa.table(columns, metadata={"ddimm": json.dumps(about)})
        try:
            self._file(scores.summary.key).write(partial(pq.write_table, table, use_dictionary=False))
        except FileNotFoundError:
            raise InputError(
                f"An executor cannot see {self.folder}. Put --out on storage that all machines share."
            ) from None

    def load(self, key: Key) -> Solved:
        file = self._file(key)
        with reading(file):
            table = pq.ParquetFile(pa.BufferReader(file.read())).read(use_threads=False).combine_chunks()
        about = json.loads(table.schema.metadata[b"ddimm"])
        scores = _scores(table, "", about["summary"])
        if "alone" in about:
            scores = replace(scores, alone=_scores(table, _ALONE, about["alone"]))
        suspects = [(np.array(ids), np.array(steps, dtype=np.int16)) for ids, steps in about["suspects"]]
        return Solved(scores, Dropped(dict(about["dropped"]), suspects))


def _columns(scores: Scores, prefix: str) -> dict[str, pa.Array]:
    """A subject's deletion matrix is flat, and empty where the cell did not keep one."""
    n, (rows, matrices) = len(scores.subjects), scores.deletions
    lengths = np.zeros(n, dtype=int)
    lengths[rows] = np.prod(matrices.shape[1:])
    return {
        f"{prefix}scores": _lists(scores.u, np.full(n, scores.u.shape[1])),
        f"{prefix}influence": _lists(scores.w, np.full(n, scores.w.shape[1])),
        f"{prefix}deletion": _lists(matrices[np.argsort(rows)], lengths),
    }


def _lists(values: Array, lengths: Array) -> pa.Array:
    return pa.LargeListArray.from_arrays(np.append(0, np.cumsum(lengths)), values.ravel())


def _scores(table: pa.Table, prefix: str, row: dict[str, Any]) -> Scores:
    """Read back the columns whose names have this prefix."""

    def values(name: str) -> Array:
        return table[prefix + name].chunk(0).flatten().to_numpy()

    summary, subjects = summary_from(row), table["subject"].to_numpy()
    n, p = len(subjects), len(summary.b)
    deletions = Deletions(np.zeros(0, dtype=int), np.zeros((0, p, p + 1)))
    if prefix + "deletion" in table.column_names:  # format 1 has none
        rows = np.flatnonzero(table[prefix + "deletion"].chunk(0).value_lengths().to_numpy())
        if len(rows):
            deletions = Deletions(rows, values("deletion").reshape(len(rows), -1, p + 1))
    return Scores(
        summary=summary,
        subjects=subjects.astype(str) if subjects.dtype == object else subjects,
        u=values("scores").reshape(n, p),
        w=values("influence").reshape(n, len(summary.nuisance)),
        deletions=deletions,
        units=table["unit"].to_numpy() if "unit" in table.column_names else None,
    )
