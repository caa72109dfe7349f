"""The labels that an atlas gives to some locations of a map."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.maps.geometry import Geometry
from ddimm_spark.maps.images import is_cifti, is_gifti, is_image, local_copy, n_maps, nibabel, opened_image, values_of
from ddimm_spark.maps.space import Space
from ddimm_spark.sources.location import Location


def labels_at(atlas: Any, peaks: pd.DataFrame, space: Space) -> list[Any]:
    """Give the atlas's label at each of the `peaks`, which are indexed by their places among the locations.

    A label with no name is its number, and zero is none.

    An atlas is an image or its path, or a mapping with that under "maps" and the names under "labels", as in nilearn.
    """
    source, names = _parts(atlas, space) if isinstance(atlas, Mapping) else (atlas, None)
    file = Location.of(source) if isinstance(source, str | os.PathLike) else None
    own: dict[int, str] = {}
    if file is not None and file.name.endswith(".annot"):
        space.check_hemisphere(file.name)
        with local_copy(file) as path:
            values, _, listed = nibabel().freesurfer.read_annot(path)
        own = {at: name.decode() for at, name in enumerate(listed)}
        numbers = _like_the_scans(values, peaks, space)
    elif isinstance(source, np.ndarray):
        values = source.ravel()
        numbers = _like_the_scans(values, peaks, space)
    elif file is not None or is_image(source):
        with nullcontext(source) if file is None else opened_image(file) as image:
            space.check_hemisphere("" if file is None else file.name, image)
            own = _names_within(image)
            values = np.nan_to_num(values_of(image)[0])
            numbers = _numbers(image, values, peaks, space)
    else:
        raise InputError("atlas= takes labels as an image, a file or an array, or {'maps': LABELS, 'labels': NAMES}.")
    own |= _by_number(names, int(values.max()))
    return [own.get(number, number if number > 0 else None) for number in np.rint(numbers).astype(int).tolist()]


def _parts(atlas: Mapping[str, Any], space: Space) -> tuple[Any, Any]:
    """Give an atlas's labels and their names. An atlas of surfaces has an array for each hemisphere."""
    names = atlas.get("labels") if atlas.get("lut") is None else atlas["lut"]
    if space.meshes and all(f"map_{side}" in atlas for side in space.meshes):
        return np.concatenate([atlas[f"map_{side}"] for side in space.meshes]), names
    return atlas.get("maps"), names


def _by_number(names: Any, greatest: int) -> dict[int, str]:
    if isinstance(names, pd.DataFrame):
        check_known(["index", "name"], list(names), "A table of an atlas's names needs the column {name}.")
        return dict(zip(map(int, names["index"]), names["name"], strict=True))
    if names is None or isinstance(names, Mapping):
        return dict(names or {})
    if len(names) <= greatest:
        raise InputError(
            f"The atlas has labels up to {greatest}, and {len(names)} names. List them from zero, which is the "
            "background, or give them by number, as {1: 'name'}."
        )
    return dict(enumerate(names))


def _names_within(image: Any) -> dict[int, str]:
    if is_gifti(image):
        return image.labeltable.get_labels_as_dict()
    if is_cifti(image) and hasattr(axis := image.header.get_axis(0), "label"):
        return {number: name for number, (name, _) in axis.label[0].items()}
    return {}


def _numbers(image: Any, values: Array, peaks: pd.DataFrame, space: Space) -> Array:
    """Give the labels' numbers at the peaks. An atlas of a volume may have any grid: the nearest voxel counts."""
    if n_maps(image) > 1:
        raise InputError(f"The atlas holds {n_maps(image):,} maps. Give one with a single label at each location.")
    geometry = Geometry.of(image, "")
    if geometry.kind != "volume":
        if geometry.kind == space.geometry.kind == "grayordinates" and geometry.frame != space.geometry.frame:
            raise InputError("The atlas has other grayordinates than the scans. Resample it to theirs.")
        return _like_the_scans(values, peaks, space)
    world = np.column_stack([peaks[["x", "y", "z"]], np.ones(len(peaks))])
    voxels = np.rint(world @ np.linalg.inv(geometry.frame)[:3].T).astype(int)
    is_within = ((voxels >= 0) & (voxels < geometry.shape)).all(axis=1)
    return np.where(is_within, values[np.ravel_multi_index(tuple(voxels.T), geometry.shape, mode="clip")], 0)


def _like_the_scans(values: Array, peaks: pd.DataFrame, space: Space) -> Array:
    if len(values) != (count := int(np.prod(space.geometry.shape))):
        raise InputError(f"The atlas has {len(values):,} locations, and the scans {count:,}. Resample it to theirs.")
    return values[space.inside[peaks.index.to_numpy()]]
