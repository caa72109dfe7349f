"""Reading images through nibabel: NIfTI, GIFTI, CIFTI and FreeSurfer's formats. A file may hold several maps."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import needed

_OF_MORPHOMETRY = b"\xff\xff\xff"  # FreeSurfer's files such as lh.thickness begin so, and have no suffix to go by


def nibabel() -> Any:
    return needed("nibabel", "images", "imaging")


@contextmanager
def local_copy(file: Location) -> Iterator[Path]:
    """Give a path on this machine, and put any failure to read it into words."""
    if not file.exists():
        raise InputError(f"{file} does not exist. Correct the path, which is relative to the table that lists it.")
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(file.path) if file.is_local else Path(folder, file.name)
            if not file.is_local:
                path.write_bytes(file.read())
            yield path
    except InputError:
        raise
    except Exception as error:  # nibabel raises what it likes
        raise InputError(
            f"Cannot read {file}: {first_line(error)}. Give a whole file of NIfTI, GIFTI, CIFTI or FreeSurfer."
        ) from None


@contextmanager
def opened_image(file: Location) -> Iterator[Any]:
    """Open an image, whose values are read only when they are asked for."""
    with local_copy(file) as path:
        with path.open("rb") as stream:
            is_morphometry = stream.read(len(_OF_MORPHOMETRY)) == _OF_MORPHOMETRY
        if is_morphometry:
            values = nibabel().freesurfer.read_morph_data(path).astype(np.float32)
            yield nibabel().MGHImage(values[:, None, None], np.eye(4))
        else:
            yield nibabel().load(path)


def is_image(value: Any) -> bool:
    return isinstance(value, nibabel().filebasedimages.FileBasedImage)


def is_gifti(image: Any) -> bool:
    return isinstance(image, nibabel().GiftiImage)


def is_cifti(image: Any) -> bool:
    return isinstance(image, nibabel().Cifti2Image)


def n_maps(image: Any) -> int:
    if is_gifti(image):
        return sum(math.prod(array.data.shape[1:]) for array in image.darrays)
    return image.shape[0] if is_cifti(image) else math.prod(image.shape[3:])


def values_of(image: Any, maps: slice = slice(1), exact: Iterable[float] = ()) -> Array:
    """Give a row for each of these maps, in floating point that loses nothing.

    An image of scaled integers holds a value only to within half a step. Those in `exact` are given back as they were.
    """
    if is_gifti(image):
        values = np.column_stack([array.data for array in image.darrays]).T[maps]
    elif is_cifti(image):
        values = image.dataobj[maps]
    elif n_maps(image) == 1:
        values = np.asanyarray(image.dataobj)[None]
    else:
        values = np.moveaxis(image.dataobj.reshape((*image.shape[:3], -1))[..., maps], -1, 0)
    values = np.asarray(values).astype(np.promote_types(values.dtype, np.float32), copy=False).reshape(len(values), -1)
    stored = getattr(image, "dataobj", None)
    scaling = getattr(stored, "slope", 1), getattr(stored, "inter", 0)
    if scaling != (1, 0) and image.get_data_dtype().kind in "iu":
        for value in exact:
            nearest = round((value - scaling[1]) / scaling[0]) * scaling[0] + scaling[1]
            values[np.abs(values - nearest) < abs(scaling[0]) / 2] = value
    return values
