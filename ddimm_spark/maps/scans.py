"""Cutting scans. A table lists them; executors read each file's header, and then once its values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Engine
from ddimm_spark.errors import InputError
from ddimm_spark.maps import enhancing
from ddimm_spark.maps.cutting import CutMap, Keyed, Lost, slabs, width_of_ranges
from ddimm_spark.maps.geometry import Geometry
from ddimm_spark.maps.images import local_copy, n_maps, nibabel, opened_image, values_of
from ddimm_spark.maps.space import Space
from ddimm_spark.maps.study import Study
from ddimm_spark.options.maps import MapOptions
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import Frame, Labels, concatenate, n_rows, select
from ddimm_spark.responses.reader import Reader
from ddimm_spark.responses.text import is_number
from ddimm_spark.sources.base import Source, Split
from ddimm_spark.sources.location import Location

_VALUES_AT_ONCE = 1 << 23
_EMPTY = "the scan has no value"


class _Listed(NamedTuple):
    """Some complete rows of the table. The k-th row that names a file of several maps has its k-th map."""

    frame: Frame
    paths: Array
    turns: Array  # how many rows before it name the same file, whether or not they are complete
    n_naming: Array  # how many rows name its file in all

    def at(self, rows: Array) -> _Listed:
        frame = select(self.frame, rows)
        compact = {name: values.used() if isinstance(values, Labels) else values for name, values in frame.items()}
        return _Listed(compact, self.paths[rows], self.turns[rows], self.n_naming[rows])


@dataclass(frozen=True)
class _Scans:
    """Checks and reads the scans that a table lists. It is sent to the executors."""

    study: Study
    folder: Location
    codes: tuple[str, ...]  # that mean missing

    def check(self, geometry: Geometry, first: str, listed: _Listed) -> None:
        for path, n_naming in dict(zip(listed.paths, listed.n_naming, strict=True)).items():
            with opened_image(file := _located(path, self.folder)) as image:
                geometry.check_is_that_of(image, file, first)
                if n_maps(image) not in (1, n_naming):
                    raise InputError(
                        f"{file} holds {n_maps(image):,} values at each location, and the table has {n_naming:,} "
                        "row(s) for it. Give it a row for each, in order, and choose among them with --subset."
                    )

    def read(self, inside: Array, width: int, listed: _Listed) -> Iterator[Keyed]:
        """Read some scans into slabs. An infinite value is missing too."""
        outcome = Column(self.study.outcome, "number", self.codes)
        exact = [float(code) for code in self.codes if is_number(code)]
        rows: list[Any] = [None] * len(listed.paths)
        for path in dict.fromkeys(listed.paths):
            own = np.flatnonzero(listed.paths == path)
            with opened_image(_located(path, self.folder)) as image:
                turns = listed.turns[own] if n_maps(image) > 1 else np.zeros(len(own), dtype=int)
                maps = values_of(image, slice(turns.min(), turns.max() + 1), exact)
                for row, turn in zip(own, turns, strict=True):
                    values = np.asarray(outcome.convert(pa.array(maps[turn - turns.min(), inside])))
                    rows[row] = np.where(np.isfinite(values), values, np.nan)
        y = self.study.y(np.array(rows), listed.frame)
        has_values = np.flatnonzero(~np.isnan(y).all(axis=1))
        yield 0, {_EMPTY: (len(y) - len(has_values)) * len(inside)}
        yield from slabs(self.study.occasions(listed.frame).at(has_values), y[has_values], 0, width, outcome.name)


def cut_scans(
    study: Study, source: Source, engine: Engine, own: MapOptions, codes: tuple[str, ...]
) -> tuple[CutMap, Space]:
    """Cut the scans that a table lists into slabs. `codes` are the values that mean missing."""
    folder = _folder(source)
    listed, row_numbers, lost = _listed(study, source, engine, own, folder)
    scans = _Scans(study, folder, codes)
    first = _located(listed.paths[0], folder)
    space = _space(first, own, folder)
    n, count = len(row_numbers), len(space.inside)
    step = max(min(_VALUES_AT_ONCE // int(np.prod(space.geometry.shape)), n // (2 * engine.workers)), 1)
    batches = [listed.at(rows) for rows in np.split(np.arange(n), np.flatnonzero(np.diff(row_numbers // step)) + 1)]
    bag = engine.spread(batches, n * count * BYTES_A_VALUE)
    bag.map(partial(scans.check, space.geometry, str(first))).total("checking the scans")
    width = width_of_ranges(count, n, engine)
    dropped: list[Keyed] = [(0, {reason: rows * count for reason, rows in lost.items()})]
    pieces = bag.flat_map(partial(scans.read, space.inside, width)).union(engine.spread(dropped))
    return CutMap(pieces, space.geometry.labels(space.inside), width), space


def count_scans(study: Study, own: MapOptions, lost: Lost, n_locations: int) -> dict[str, int | None]:
    """Count the scans that were used, and the rows that have no scan or one with no value."""
    if not own.scans:
        return {"n_scans": None, "n_missing_scans": None}
    n_empty = lost.get(_EMPTY, 0) // n_locations
    n_unnamed = lost.get(study.reader.reason_for_lacking(own.scans[1]), 0) // n_locations
    return {"n_scans": study.n_rows - n_empty, "n_missing_scans": n_empty + n_unnamed}


def _listed(
    study: Study, source: Source, engine: Engine, own: MapOptions, folder: Location
) -> tuple[_Listed, Array, Lost]:
    """Give the table's complete rows in their order, their numbers, and how many others each reason drops."""
    assert own.scans is not None
    reader, named = study.reader, own.scans[1]
    splits = engine.splits(source, reader.stored(reader.variables), reader.width)
    read = sorted(splits.map(partial(_frames, reader)).collect("listing the scans"), key=lambda pair: pair[0])
    frames = [frame for _, some in read for frame in some]
    frame = {name: concatenate([one[name] for one in frames]) for name in frames[0]}
    if named not in frame:
        paths = np.full(n_rows(frame), str(_beside(named, folder)), dtype=object)
    elif isinstance(labels := frame[named], Labels):
        paths = np.append(labels.values.astype(object), "")[labels.codes]
    else:
        raise InputError(f"{named} holds numbers. --images needs the column with each scan's path.")
    kept, lost = study.complete(frame)
    if not len(kept):
        raise InputError("No scan is left: every row has a weight of zero. Check --weights.")
    turns = pd.Series(paths).groupby(paths).cumcount().to_numpy()
    counts = Counter(paths)
    return _Listed(frame, paths, turns, np.array([counts[path] for path in paths])).at(kept), kept, lost


def _frames(reader: Reader, item: tuple[int, Split]) -> tuple[int, list[Frame]]:
    return item[0], list(reader.frames(item[1], reader.variables))


def _folder(source: Source) -> Location:
    """Give the folder in which the table lies. For one in memory it is the working folder."""
    return Location.of(".") if source.identity is None else Location.of(source.identity["path"]).parent


def _located(path: str, folder: Location) -> Location:
    return Location.of(path) if "://" in path or path.startswith(("/", "~")) else folder / path


def _beside(path: str, folder: Location) -> Location:
    """Find a file that an option names, in the working folder or else beside the table."""
    return named if (named := Location.of(path)).exists() else _located(path, folder)


def _space(first: Location, own: MapOptions, folder: Location) -> Space:
    with opened_image(first) as image:
        geometry = Geometry.of(image, first.name)
    everywhere = np.arange(np.prod(geometry.shape))
    space = Space(geometry, everywhere if own.mask is None else _inside(_beside(own.mask, folder), geometry, first))
    if own.mesh:
        space = space.with_meshes([(side, _beside(path, folder)) for side, path in own.meshes])
    if own.mask:
        space.check_hemisphere(Location.of(own.mask).name)
    if own.tfce:
        space.check_has_neighbours("--tfce")
        enhancing.package()
    return space


def _inside(mask: Location, geometry: Geometry, first: Location) -> Array:
    """Give the places inside a mask, which is an image like the scans, or one of FreeSurfer's labels."""
    if mask.name.endswith(".label") and geometry.is_surface:
        with local_copy(mask) as path:
            inside = np.unique(nibabel().freesurfer.read_label(path))
        if len(inside) and not 0 <= inside[0] <= inside[-1] < geometry.shape[0]:
            raise InputError(f"{mask} names vertices that {first} lacks. Give the label of the scans' own surface.")
    else:
        with opened_image(mask) as image:
            geometry.check_is_that_of(image, mask, str(first))
            if n_maps(image) > 1:
                raise InputError(f"The mask {mask} holds {n_maps(image):,} values at each location. Give it one.")
            inside = np.flatnonzero(np.nan_to_num(values_of(image, exact=[0])))
    if not len(inside):
        raise InputError(f"The mask {mask} is zero everywhere. Check how it was made.")
    return inside
