"""The labels that an atlas gives to some locations of a map."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.maps.geometry import Geometry
from ddimm_spark.maps.images import is_cifti, is_gifti, local_copy, n_maps, nibabel, opened_image, values_of
from ddimm_spark.maps.space import Space
from ddimm_spark.sources.location import Location


def labels_at(atlas: Any, peaks: pd.DataFrame, space: Space) -> list[Any]:
    """`peaks` are indexed by their places among the locations. A label with no name is its number, and zero is none.

    An atlas is an image or its path, or a mapping with that under "maps" and the names under "labels", as in nilearn.
    """
    source, names = (atlas.get("maps"), _names_beside(atlas)) if isinstance(atlas, Mapping) else (atlas, {})
    if isinstance(source, str | os.PathLike) and os.fspath(source).endswith(".annot"):
        with local_copy(Location.of(source)) as path:
            numbers, _, listed = nibabel().freesurfer.read_annot(path)
        own = {at: name.decode() for at, name in enumerate(listed)}
        numbers = _like_the_scans(numbers, peaks, space)
    else:
        with _opened(source) as image:
            own = _names_within(image)
            numbers = _numbers(image, peaks, space)
    names = own | names
    return [names.get(number, number if number > 0 else None) for number in np.rint(numbers).astype(int).tolist()]


@contextmanager
def _opened(source: Any) -> Iterator[Any]:
    if isinstance(source, str | os.PathLike):
        with opened_image(Location.of(source)) as image:
            yield image
    elif isinstance(source, nibabel().filebasedimages.FileBasedImage):
        yield source
    else:
        raise InputError("atlas= takes an image of labels or its path, or {'maps': IMAGE, 'labels': NAMES}.")


def _names_beside(atlas: Mapping[str, Any]) -> dict[int, str]:
    if (table := atlas.get("lut")) is not None:
        return dict(zip(map(int, table["index"]), table["name"], strict=True))
    labels = atlas.get("labels", {})
    return dict(labels) if isinstance(labels, Mapping) else dict(enumerate(labels))


def _names_within(image: Any) -> dict[int, str]:
    if is_gifti(image):
        return image.labeltable.get_labels_as_dict()
    if is_cifti(image) and hasattr(axis := image.header.get_axis(0), "label"):
        return {number: name for number, (name, _) in axis.label[0].items()}
    return {}


def _numbers(image: Any, peaks: pd.DataFrame, space: Space) -> Array:
    """An atlas of a volume may have any grid, and the nearest voxel's label counts."""
    if n_maps(image) > 1:
        raise InputError(f"The atlas holds {n_maps(image):,} maps. Give one with a single label at each location.")
    values = np.nan_to_num(values_of(image)[0])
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
