"""Cutting scans. A table lists them; executors read each one's header, and then once its values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Engine
from ddimm_spark.errors import InputError
from ddimm_spark.maps.cutting import CutMap, Keyed, Lost, slabs, width_of_ranges
from ddimm_spark.maps.geometry import Geometry, opened_image, values_of
from ddimm_spark.maps.study import Study
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import Frame, Labels, concatenate, n_rows, select
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source, Split
from ddimm_spark.sources.location import Location

_VALUES_AT_ONCE = 1 << 23


class Space(NamedTuple):
    geometry: Geometry
    inside: Array  # the places of the map's locations among an image's values


@dataclass(frozen=True)
class _Scans:
    """It is sent to the executors."""

    study: Study
    column: str  # of the paths
    folder: Location
    outcome: Column

    def files(self, frame: Frame) -> list[Location]:
        paths = frame[self.column]
        if not isinstance(paths, Labels):
            raise InputError(f"{self.column} holds numbers. --images needs the column with each scan's path.")
        return [self.located(path) for path in paths.decoded().tolist()]

    def located(self, path: str) -> Location:
        return Location.of(path) if "://" in path or path.startswith(("/", "~")) else self.folder / path

    def check(self, geometry: Geometry, first: str, frame: Frame) -> None:
        for file in self.files(frame):
            with opened_image(file) as image:
                geometry.check_is_that_of(image, file, first)

    def read(self, inside: Array, width: int, frame: Frame) -> Iterator[Keyed]:
        """An infinite value is missing too."""
        rows = []
        for file in self.files(frame):
            with opened_image(file) as image:
                values = np.asarray(self.outcome.convert(pa.array(values_of(image)[inside])))
            rows.append(np.where(np.isfinite(values), values, np.nan))
        y = self.study.y(np.array(rows), frame)
        return slabs(self.study.occasions(frame), y, 0, width, self.outcome.name)


def cut_scans(
    study: Study, source: Source, engine: Engine, column: str, mask: str | None, codes: tuple[str, ...]
) -> tuple[CutMap, Space]:
    """`codes` are the values that mean missing."""
    frame, lost = _listed(study, source, engine)
    scans = _Scans(study, column, _folder(source), Column(study.outcome, "number", codes))
    first = scans.files(select(frame, slice(1)))[0]
    space = _space(first, None if mask is None else _mask(mask, scans))
    n, count = n_rows(frame), len(space.inside)
    step = max(min(_VALUES_AT_ONCE // count, n // (2 * engine.workers)), 1)
    batches = [_compact(select(frame, slice(start, start + step))) for start in range(0, n, step)]
    bag = engine.spread(batches, n * count * BYTES_A_VALUE)
    bag.map(partial(scans.check, space.geometry, str(first))).total("checking the scans")

    width = width_of_ranges(count, n, engine)
    dropped: list[Keyed] = [(0, {reason: rows * count for reason, rows in lost.items()})]
    pieces = bag.flat_map(partial(scans.read, space.inside, width)).union(engine.spread(dropped))
    return CutMap(pieces, space.geometry.labels(space.inside), width), space


def _listed(study: Study, source: Source, engine: Engine) -> tuple[Frame, Lost]:
    """The table's complete rows."""
    reader = study.reader
    splits = engine.splits(source, reader.stored(reader.variables), reader.width)
    frames = splits.flat_map(partial(_frames, reader)).collect("listing the scans")
    frame = {name: concatenate([one[name] for one in frames]) for name in frames[0]}
    kept, lost = study.complete(frame)
    if not len(kept):
        raise InputError("No scan is left: every row has a weight of zero. Check --weights.")
    return select(frame, kept), lost


def _frames(reader: Reader, item: tuple[int, Split]) -> Iterator[Frame]:
    return reader.frames(item[1], reader.variables)


def _compact(frame: Frame) -> Frame:
    return {name: values.used() if isinstance(values, Labels) else values for name, values in frame.items()}


def _folder(source: Source) -> Location:
    """That in which the table lies. For one in memory it is the working folder."""
    return Location.of(".") if source.identity is None else Location.of(source.identity["path"]).parent


def _mask(path: str, scans: _Scans) -> Location:
    return named if (named := Location.of(path)).exists() else scans.located(path)


def _space(first: Location, mask: Location | None) -> Space:
    with opened_image(first) as image:
        geometry = Geometry.of(image, first)
    if mask is None:
        return Space(geometry, np.arange(np.prod(geometry.shape)))
    with opened_image(mask) as image:
        geometry.check_is_that_of(image, mask, str(first))
        inside = np.flatnonzero(np.nan_to_num(values_of(image)))
    if not len(inside):
        raise InputError(f"The mask {mask} is zero everywhere. Check how it was made.")
    return Space(geometry, inside)
