"""An image's geometry says where its values lie, and makes new images like it."""

from __future__ import annotations

import gzip
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.maps.images import is_cifti, is_gifti, nibabel
from ddimm_spark.sources.location import Location

_SAME_PLACE = 1e-3  # millimetres, by which affines may differ through rounding
_SUFFIXES = {
    "volume": ".nii.gz",
    "surface": ".func.gii",
    "freesurfer": ".mgh",
    "grayordinates": ".dscalar.nii",
    "parcels": ".pscalar.nii",
}
STRUCTURE = "AnatomicalStructurePrimary"
SIDES = {"CortexLeft": "left", "CortexRight": "right"}
_OF_PLACE = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z", "pixdim"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "xyzt_units"),
)


def structure_of(image: Any, name: str) -> dict[str, str]:
    """Find a surface's brain structure, in a GIFTI's metadata or its first array's, or in a name as FreeSurfer's."""
    if is_gifti(image):
        for meta in (image.meta, image.darrays[0].meta):
            if meta.get(STRUCTURE):
                return {STRUCTURE: meta[STRUCTURE]}
    side = re.search(r"(?<![^\W_])([lr])h\.", name)
    return {STRUCTURE: "CortexLeft" if side[1] == "l" else "CortexRight"} if side else {}


@dataclass(frozen=True, eq=False)
class Geometry:
    """A geometry places an image's values in space. `frame` is an affine, a surface's metadata, or CIFTI's axis."""

    kind: str
    shape: tuple[int, ...]
    frame: Any
    header: Mapping[str, Any] = field(default_factory=dict)  # NIfTI's two affines, with their space codes and units

    @classmethod
    def of(cls, image: Any, name: str) -> Geometry:
        """Find an image's geometry. `name` is that of the file, which may give a surface's hemisphere."""
        if is_gifti(image):
            return cls("surface", image.darrays[0].data.shape[:1], dict(image.meta) | structure_of(image, name))
        if is_cifti(image):
            axis = image.header.get_axis(1)
            kind = "grayordinates" if isinstance(axis, nibabel().cifti2.BrainModelAxis) else "parcels"
            return cls(kind, image.shape[1:], axis)
        shape = tuple(map(int, (*image.shape, 1, 1)[:3]))
        if isinstance(image, nibabel().MGHImage) and shape[1:] == (1, 1):
            return cls("freesurfer", shape[:1], structure_of(image, name))
        is_nifti = isinstance(image.header, nibabel().Nifti1Header)
        return cls("volume", shape, image.affine, {key: image.header[key] for key in _OF_PLACE if is_nifti})

    @property
    def is_surface(self) -> bool:
        return self.kind in ("surface", "freesurfer")

    def check_is_that_of(self, image: Any, file: Location, first: str) -> None:
        other = Geometry.of(image, file.name)
        remedy = "Resample all the images to one space."
        if other.shape != self.shape or (other.kind != self.kind and not (other.is_surface and self.is_surface)):
            raise InputError(f"{file} has the shape {other.shape}, and {first} {self.shape}. {remedy}")
        if self.kind == "volume":
            is_same = np.allclose(self.frame, other.frame, rtol=0, atol=_SAME_PLACE)
        elif self.is_surface:
            is_same = len({one.frame.get(STRUCTURE) for one in (self, other)} - {None}) < 2
        else:
            is_same = self.frame == other.frame
        if not is_same:
            what = "affine" if self.kind == "volume" else "brain structure"
            raise InputError(f"{file} has another {what} than {first}. {remedy}")

    def labels(self, inside: Array) -> list[Any]:
        """Name the locations at these places: by a voxel's indices, a parcel's name, or else the place itself."""
        if self.kind == "volume":
            return [f"{i},{j},{k}" for i, j, k in np.transpose(np.unravel_index(inside, self.shape)).tolist()]
        return (self.frame.name[inside] if self.kind == "parcels" else inside).tolist()

    def image(self, inside: Array, values: Array, title: str) -> Any:
        """Make an image with these values inside. It is not a number outside."""
        whole = np.full(np.prod(self.shape), np.nan, dtype=np.float32)
        whole[inside] = values
        if self.kind == "volume":
            return self._volume(whole.reshape(self.shape))
        if self.kind == "freesurfer":
            return nibabel().MGHImage(whole[:, None, None], np.eye(4))
        if self.kind == "surface":
            array = nibabel().gifti.GiftiDataArray(whole, meta={"Name": title})
            return nibabel().GiftiImage(darrays=[array], meta=nibabel().gifti.GiftiMetaData(self.frame))
        image = nibabel().Cifti2Image(whole[None], (nibabel().cifti2.ScalarAxis([title]), self.frame))
        image.nifti_header.set_intent("ConnDenseScalar" if self.kind == "grayordinates" else "ConnParcelScalr")
        return image

    def _volume(self, values: Array) -> Any:
        kind = nibabel().Nifti1Image if max(self.shape) < 2**15 else nibabel().Nifti2Image
        header = kind.header_class()
        header.set_data_shape(self.shape)
        for name, value in self.header.items():
            header[name] = value
        return kind(values, self.frame, header)

    def as_file(self, stem: str, image: Any) -> tuple[str, bytes]:
        content = image.to_bytes()
        return stem + _SUFFIXES[self.kind], gzip.compress(content, 1, mtime=0) if self.kind == "volume" else content
