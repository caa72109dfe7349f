"""Images, through nibabel: NIfTI volumes, GIFTI surfaces, and CIFTI's grayordinates or parcels."""

from __future__ import annotations

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import any_failure, needed

_SAME_PLACE = 1e-3  # millimetres, by which affines may differ through rounding
_SUFFIXES = {"volume": ".nii.gz", "surface": ".func.gii", "grayordinates": ".dscalar.nii", "parcels": ".pscalar.nii"}


def _nibabel() -> Any:
    return needed("nibabel", "images", "formats")


@contextmanager
def opened_image(file: Location) -> Iterator[Any]:
    """Its values are read only when they are asked for."""
    if not file.exists():
        raise InputError(f"{file} does not exist. Correct the path, which is relative to the table that lists it.")
    with tempfile.TemporaryDirectory() as folder, any_failure(file):
        path = Path(file.path) if file.is_local else Path(folder, file.name)
        if not file.is_local:
            path.write_bytes(file.read())
        yield _nibabel().load(path)


def values_of(image: Any) -> Array:
    """Flat, and in floating point that loses nothing."""
    values = np.asanyarray(image.darrays[0].data if hasattr(image, "darrays") else image.dataobj)
    return values.astype(np.promote_types(values.dtype, np.float32), copy=False).ravel()


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where an image's values lie. `frame` is a volume's affine, a surface's metadata, or CIFTI's axis."""

    kind: str
    shape: tuple[int, ...]
    frame: Any
    space: int = 2  # NIfTI's code for what the affine leads to

    @classmethod
    def of(cls, image: Any, file: Location) -> Geometry:
        if hasattr(image, "darrays"):
            shape = image.darrays[0].data.shape
            found, count = cls("surface", shape[:1], dict(image.meta)), len(image.darrays) * np.prod(shape[1:])
        elif isinstance(image, _nibabel().Cifti2Image):
            axis = image.header.get_axis(1)
            kind = "grayordinates" if isinstance(axis, _nibabel().cifti2.BrainModelAxis) else "parcels"
            found, count = cls(kind, image.shape[1:], axis), image.shape[0]
        else:
            space = int(image.header["sform_code"]) if "sform_code" in getattr(image.header, "keys", list)() else 0
            found, count = cls("volume", (*image.shape, 1, 1)[:3], image.affine, space or 2), np.prod(image.shape[3:])
        if count != 1:
            raise InputError(f"{file} holds {count:g} values at each location. Save each as a file, with its own row.")
        return found

    def check_is_that_of(self, image: Any, file: Location, first: str) -> None:
        other, remedy = Geometry.of(image, file), "Resample all the images to one space."
        if (other.kind, other.shape) != (self.kind, self.shape):
            raise InputError(f"{file} has the shape {other.shape}, and {first} {self.shape}. {remedy}")
        if self.kind == "volume":
            is_same = np.allclose(self.frame, other.frame, rtol=0, atol=_SAME_PLACE)
        elif self.kind == "surface":
            is_same = len({one.frame.get("AnatomicalStructurePrimary") for one in (self, other)} - {None}) < 2
        else:
            is_same = self.frame == other.frame
        if not is_same:
            what = "affine" if self.kind == "volume" else "brain structure"
            raise InputError(f"{file} has another {what} than {first}. {remedy}")

    def labels(self, inside: Array) -> list[Any]:
        """Of the locations at these places: a voxel's indices, a parcel's name, or else the place itself."""
        if self.kind == "volume":
            return [f"{i},{j},{k}" for i, j, k in np.transpose(np.unravel_index(inside, self.shape)).tolist()]
        return (self.frame.name[inside] if self.kind == "parcels" else inside).tolist()

    def filled(self, inside: Array, values: Array) -> Array:
        whole = np.full(np.prod(self.shape), np.nan, dtype=np.float32)
        whole[inside] = values
        return whole.reshape(self.shape)

    def image(self, inside: Array, values: Array, title: str) -> Any:
        """It is not a number outside."""
        nibabel, whole = _nibabel(), self.filled(inside, values)
        if self.kind == "volume":
            kind = nibabel.Nifti1Image if max(self.shape) < 2**15 else nibabel.Nifti2Image
            image = kind(whole, self.frame)
            image.set_sform(self.frame, self.space)
            return image
        if self.kind == "surface":
            array = nibabel.gifti.GiftiDataArray(whole, meta={"Name": title})
            return nibabel.GiftiImage(darrays=[array], meta=nibabel.gifti.GiftiMetaData(self.frame))
        image = nibabel.Cifti2Image(whole[None], (nibabel.cifti2.ScalarAxis([title]), self.frame))
        image.nifti_header.set_intent("ConnDenseScalar" if self.kind == "grayordinates" else "ConnParcelScalr")
        return image

    def upright(self, inside: Array, values: Array) -> tuple[Array, Array]:
        """A volume's values with axes that run right, forward and up, and the affine of those."""
        image = _nibabel().as_closest_canonical(self.image(inside, values, ""))
        return np.asarray(image.dataobj), image.affine

    def as_file(self, stem: str, image: Any) -> tuple[str, bytes]:
        content = image.to_bytes()
        return stem + _SUFFIXES[self.kind], gzip.compress(content, 1, mtime=0) if self.kind == "volume" else content
