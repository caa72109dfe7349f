"""A map's locations in space. Voxels that share a face are neighbours, as are vertices that share an edge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, listing
from ddimm_spark.maps.geometry import SIDES, STRUCTURE, Geometry, structure_of
from ddimm_spark.maps.images import local_copy, nibabel
from ddimm_spark.sources.location import Location

_MILLIMETRES = {1: 1000, 3: 0.001}  # in NIfTI's units of length other than the millimetre, by their codes


class Mesh(NamedTuple):
    points: Array
    triangles: Array

    @classmethod
    def read(cls, file: Location) -> tuple[Mesh, str | None]:
        """Read a GIFTI or a FreeSurfer surface, and its hemisphere if the file names one."""
        with local_copy(file) as path:
            image = nibabel().load(path) if ".gii" in path.suffixes else None
            if image is None:
                arrays = nibabel().freesurfer.read_geometry(path)
            else:
                arrays = image.agg_data(("pointset", "triangle"))
        points, triangles = map(np.asarray, arrays)
        are_triples = points.shape[1:] == triangles.shape[1:] == (3,)
        if not (are_triples and 0 <= triangles.min() <= triangles.max() < len(points)):
            raise InputError(f"{file} holds no triangles. A mesh is a file such as lh.pial or left.surf.gii.")
        side = SIDES.get(structure_of(image, file.name).get(STRUCTURE, ""))
        return cls(points.astype(np.float32), triangles.astype(np.int32)), side

    def to_bytes(self) -> bytes:
        gifti = nibabel().gifti
        arrays = [gifti.GiftiDataArray(self.points, "pointset"), gifti.GiftiDataArray(self.triangles, "triangle")]
        return gifti.GiftiImage(darrays=arrays).to_bytes()


@dataclass(frozen=True)
class Patch(ABC):
    """Some of a map's locations, which lie in one volume or on one surface."""

    places: Array  # among the map's locations
    elements: Array  # the same among the volume's voxels, or the mesh's vertices
    power_of_extent: ClassVar[float]  # in TFCE

    def links(self, chosen: Array) -> csr_array:
        """Mark the neighbours among those of its locations that are chosen. `chosen` is for all of the map's."""
        elements = self.elements[chosen[self.places]]
        numbers = np.full(self.n_elements, -1, dtype=np.int32)
        numbers[elements] = np.arange(len(elements))
        pairs = np.hstack([np.array([a, b])[:, (a >= 0) & (b >= 0)] for a, b in self.edges(numbers)])
        links = coo_array((np.ones(pairs.shape[1], dtype=bool), tuple(pairs)), shape=(len(elements),) * 2)
        return csr_array(links + links.T)

    @property
    @abstractmethod
    def n_elements(self) -> int: ...

    @abstractmethod
    def edges(self, values: Array) -> list[tuple[Array, Array]]:
        """Give the elements' values at both ends of every edge."""

    @abstractmethod
    def positions(self, elements: Array) -> Array:
        """Give x, y and z in millimetres."""


@dataclass(frozen=True)
class Voxels(Patch):
    shape: tuple[int, ...]
    affine: Array
    power_of_extent = 0.5

    @property
    def n_elements(self) -> int:
        return int(np.prod(self.shape))

    def edges(self, values: Array) -> list[tuple[Array, Array]]:
        turned = (np.moveaxis(values.reshape(self.shape), axis, 0) for axis in range(3))
        return [(grid[:-1].ravel(), grid[1:].ravel()) for grid in turned]

    def positions(self, elements: Array) -> Array:
        return np.column_stack([*np.unravel_index(elements, self.shape), np.ones(len(elements))]) @ self.affine[:3].T


@dataclass(frozen=True)
class Vertices(Patch):
    mesh: Mesh
    side: str
    power_of_extent = 1.0

    @property
    def n_elements(self) -> int:
        return len(self.mesh.points)

    def edges(self, values: Array) -> list[tuple[Array, Array]]:
        first, second, third = values[self.mesh.triangles.T]
        return [(first, second), (second, third), (third, first)]

    def positions(self, elements: Array) -> Array:
        return self.mesh.points[elements].astype(float)


@dataclass(frozen=True)
class Space:
    geometry: Geometry
    inside: Array  # the places of the map's locations among an image's values
    meshes: Mapping[str, Mesh] = field(default_factory=dict)  # by hemisphere, with the left first

    def with_meshes(self, files: Sequence[tuple[str | None, Location]]) -> Space:
        """Read the meshes. A hemisphere is as the user or a file names it, and failing that where the mesh lies."""
        if not (self.geometry.is_surface or self.geometry.kind == "grayordinates"):
            raise InputError("--mesh is for scans of a surface, and these are not. Leave it out.")
        of_scans = SIDES.get(self.geometry.frame.get(STRUCTURE)) if self.geometry.is_surface else None
        meshes: dict[str, Mesh] = {}
        for named, file in files:
            mesh, own = Mesh.read(file)
            if len(sides := set(filter(None, [named, own, of_scans]))) > 1:
                raise InputError(f"{file} is a mesh of the other hemisphere. Give each with its side, as left=FILE.")
            meshes[sides.pop() if sides else "left" if mesh.points[:, 0].mean() < 0 else "right"] = mesh
        if len(meshes) < len(files):
            raise InputError("Two meshes are of one hemisphere. Give --mesh left=FILE --mesh right=FILE.")
        sizes = {side: len(mesh.points) for side, mesh in meshes.items()}
        if self.geometry.is_surface:
            pairs = [(sum(sizes.values()), self.geometry.shape[0])]
        else:
            pairs = [(size, self.geometry.frame.nvertices.get(_in_cifti(side), 0)) for side, size in sizes.items()]
        for of_mesh, of_scan in pairs:
            if of_mesh != of_scan:
                raise InputError(
                    f"--mesh has {of_mesh:,} vertices, and the scans have {of_scan:,} there. Give the surface to which "
                    "they were resampled."
                )
        return Space(self.geometry, self.inside, dict(sorted(meshes.items())))

    def check_hemisphere(self, file: str, image: Any = None) -> None:
        """Refuse a mask or an atlas that says that it is of the other hemisphere."""
        if not self.geometry.is_surface:
            return
        own = set(self.meshes) or {SIDES.get(self.geometry.frame.get(STRUCTURE), "")}
        side = SIDES.get(structure_of(image, file).get(STRUCTURE, ""))
        if side and side not in own and own != {""}:
            raise InputError(
                f"{file or 'The atlas'} is of the {side} hemisphere, and the scans are not. Give the other's."
            )

    @property
    def patches(self) -> list[Patch]:
        """The volumes and surfaces. A surface needs a mesh, and one with two has the left vertices first."""
        geometry, inside = self.geometry, self.inside
        if geometry.kind == "volume":
            unit = _MILLIMETRES.get(int(geometry.header.get("xyzt_units", 0)) % 8, 1)
            return [Voxels(np.arange(len(inside)), inside, geometry.shape, unit * geometry.frame)]
        if geometry.kind == "grayordinates":
            return self._of_grayordinates(geometry.frame)
        patches: list[Patch] = []
        first = 0
        for side, mesh in self.meshes.items():
            places = np.flatnonzero((first <= inside) & (inside < first + len(mesh.points)))
            patches.append(Vertices(places, inside[places] - first, mesh, side))
            first += len(mesh.points)
        return [patch for patch in patches if len(patch.places)]

    def _of_grayordinates(self, axis: Any) -> list[Patch]:
        patches: list[Patch] = []
        for side, mesh in self.meshes.items():
            places = np.flatnonzero((axis.name[self.inside] == _in_cifti(side)) & axis.surface_mask[self.inside])
            patches.append(Vertices(places, axis.vertex[self.inside[places]], mesh, side))
        if len(places := np.flatnonzero(axis.volume_mask[self.inside])):
            voxels = np.ravel_multi_index(tuple(axis.voxel[self.inside[places]].T), axis.volume_shape)
            patches.append(Voxels(places, np.asarray(voxels), axis.volume_shape, axis.affine))
        return [patch for patch in patches if len(patch.places)]

    def check_has_neighbours(self, what: str) -> None:
        """Refuse `what` unless every location's neighbours are known."""
        is_known = np.zeros(len(self.inside), dtype=bool)
        for patch in self.patches:
            is_known[patch.places] = True
        if is_known.all():
            return
        if self.geometry.kind == "parcels":
            raise InputError(f"{what} needs neighbouring voxels or vertices, and parcels have none. Use p_fwe.")
        if self.geometry.is_surface:
            raise InputError(f"{what} needs the surface's triangles. Fit the map with --mesh, such as lh.pial.")
        lacking = listing(np.unique(self.geometry.frame.name[self.inside[~is_known]]))
        raise InputError(
            f"{what} needs the triangles of {lacking}. Fit the map with --mesh left=FILE --mesh right=FILE."
        )


def _in_cifti(side: str) -> str:
    return f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
