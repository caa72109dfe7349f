"""The subjects' scores on disk: one Parquet file a cell, written and read by executors."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.data.dropping import Dropped
from ddimm_spark.data.files import Location
from ddimm_spark.data.parquet import reading
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.summary import Key, Scores
from ddimm_spark.models.cell import Array
from ddimm_spark.results.format import summary_from, summary_row
from ddimm_spark.stages.solving import Solved


@dataclass(frozen=True)
class ScoreFiles:
    """A file's metadata repeats its cell's summary, so that a finished cell survives a killed job."""

    folder: Location

    def _file(self, key: Key) -> Location:
        return self.folder / "cell-{}-{}-{}.parquet".format(*key)

    def finished(self) -> set[Key]:
        names = (re.fullmatch(r"cell-(\d+)-(\d+)-(\d+)\.parquet", info.base_name) for info in self.folder.children())
        return {(int(name[1]), int(name[2]), int(name[3])) for name in names if name}

    def save(self, solved: Solved) -> None:
        scores, dropped = solved
        assert scores is not None
        about = {
            "summary": summary_row(scores.summary),
            "dropped": list(dropped.responses.items()),
            "suspects": [[ids.tolist(), steps.tolist()] for ids, steps in dropped.suspects],
        }
        columns = {"subject": scores.subjects, "scores": _lists(scores.u), "influence": _lists(scores.w)}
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
        subjects = table["subject"].to_numpy()
        u, w = (
            table[name].chunk(0).flatten().to_numpy().reshape(len(subjects), -1) for name in ("scores", "influence")
        )
        scores = Scores(
            summary_from(about["summary"]), subjects.astype(str) if subjects.dtype == object else subjects, u, w
        )
        suspects = [(np.array(ids), np.array(steps, dtype=np.int16)) for ids, steps in about["suspects"]]
        return Solved(scores, Dropped(dict(about["dropped"]), suspects))


def _lists(matrix: Array) -> pa.Array:
    return pa.LargeListArray.from_arrays(np.arange(len(matrix) + 1) * matrix.shape[1], matrix.ravel())
