"""A map drawn by nilearn, on slices of an anatomical image or on the two sides of each hemisphere."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.errors import InputError
from ddimm_spark.maps.findings import heights
from ddimm_spark.maps.images import is_image, nibabel, opened_image, values_of
from ddimm_spark.maps.plots import Shown
from ddimm_spark.maps.space import Space, Vertices
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import installed
from ddimm_spark.views.figures import Plot, panels

_SCANNER = 1  # NIfTI's code for coordinates that are one scanner's, and no template's
_SMOOTHINGS = 12  # of a mesh, whose folds then stand out from what is left
_ZOOM = 1.25


def _nilearn(module: str) -> Any:
    return installed(f"nilearn.{module}", "Drawing anatomy", "imaging")


def _coloured(shown: Shown) -> Array:
    """Give the statistic where it survives and zero elsewhere; or everywhere, if it survives nowhere."""
    return np.nan_to_num(np.where(shown.survives | ~shown.survives.any(), heights(shown.rows), 0))


def _finished(figure: Figure, shown: Shown, below: str, is_own: bool, axes: list[Any]) -> Figure:
    colours = shown.colours
    scale = ScalarMappable(Normalize(colours["vmin"], colours["vmax"]), colours["cmap"])
    note = f"Coloured where {shown.rule}" if shown.survives.any() else f"No location has {shown.rule}. All are coloured"
    if is_own:
        figure.colorbar(scale, cax=figure.add_axes((0.915, 0.2, 0.014, 0.64)), label=shown.measure)
        figure.text(0.45, 0.02, f"{note}{below}.", ha="center")
    else:
        figure.colorbar(scale, cax=axes[-1].inset_axes((1.02, 0.15, 0.03, 0.7)), label=shown.measure)
        axes[0].annotate(f"{note}.", (0, 0), xycoords="axes fraction", va="top", annotation_clip=False)
    return figure


def slices(shown: Shown, space: Space, background: Any, ax: Any) -> Figure:
    """Draw three slices through the peak, on the MNI152 template unless the scans are in a scanner's space."""
    header = space.geometry.header
    below = ""
    if background is None:
        is_native = int(header.get("sform_code") or header.get("qform_code", 0)) == _SCANNER
        background = False if is_native else _nilearn("datasets").load_mni152_template()
        below = "" if is_native else ", on the MNI152 template"
    elif background is not False:
        background = _anatomical(background)
    if background is False:  # the map's own extent then shows in grey
        background = nibabel().Nifti1Image(_volume(space, np.ones(len(space.inside))), space.geometry.frame)
    if ax is None:
        figure: Figure = Plot(figsize=(9, 3.3))
        axes = figure.add_axes((0.015, 0.08, 0.885, 0.9))
    else:
        figure, (axes,) = panels(1, 1, 0, ax)
    peak = (*np.unravel_index(space.inside[shown.peak], space.geometry.shape), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of maps that are empty, or thinner than a slice
        _nilearn("plotting").plot_stat_map(
            nibabel().Nifti1Image(_volume(space, _coloured(shown)), space.geometry.frame),
            bg_img=background,
            cut_coords=(space.geometry.frame @ peak)[:3].round().tolist(),
            threshold=float(np.finfo(np.float32).tiny),
            figure=figure,
            axes=axes,
            colorbar=False,
            draw_cross=False,
            black_bg=False,
            resampling_interpolation="nearest",
            **shown.colours,
        )
    return _finished(figure, shown, below, ax is None, [axes])


def _anatomical(background: Any) -> Any:
    """Give the first volume of an image, or of the file that holds one."""
    if isinstance(background, str | os.PathLike):
        with opened_image(Location.of(background)) as image:
            return _anatomical(image)
    if not is_image(background) or getattr(background, "affine", None) is None:
        raise InputError("background= takes an anatomical volume or its path, or False for none.")
    return nibabel().Nifti1Image(values_of(background)[0].reshape(background.shape[:3]), background.affine)


def _volume(space: Space, values: Array) -> Array:
    return np.nan_to_num(space.geometry.image(space.inside, values, "").dataobj)


def surfaces(shown: Shown, space: Space, background: Any, ax: Any) -> Figure:
    """Draw each hemisphere from the side and from the middle. `ax` is one 3-D axes for each of those views."""
    patches = [patch for patch in space.patches if isinstance(patch, Vertices)]
    views = [(patch, view) for patch in patches for view in ("lateral", "medial")]
    if ax is None:
        figure: Figure = Plot(figsize=(9, 3.4 if len(patches) == 1 else 6.2))
        grid = {"left": 0, "right": 0.9, "bottom": 0.07, "top": 0.93, "wspace": 0, "hspace": 0.05}
        axes = list(np.ravel(figure.subplots(len(patches), 2, subplot_kw={"projection": "3d"}, gridspec_kw=grid)))
    else:
        figure, axes = panels(len(views), 1, 0, ax)
        if any(one.name != "3d" for one in axes):
            raise InputError("A surface needs 3-D axes. Make them with subplot_kw={'projection': '3d'}.")
    places = np.concatenate([patch.places for patch in patches])
    on_cortex = shown._replace(rows=shown.rows.iloc[places].reset_index(drop=True), survives=shown.survives[places])
    if shown.survives.any() and not on_cortex.survives.any():
        on_cortex = on_cortex._replace(survives=np.ones(len(places), dtype=bool))  # for the range; nothing is coloured
    shadings = dict(zip((patch.side for patch in patches), _shadings(patches, background), strict=True))
    for (patch, view), own in zip(views, axes, strict=True):
        values = np.zeros(patch.n_elements)
        values[patch.elements] = _coloured(shown)[patch.places]
        _nilearn("plotting").plot_surf(
            tuple(patch.mesh),
            values,
            bg_map=shadings[patch.side],
            hemi=patch.side,
            view=view,
            threshold=TINY,
            avg_method="median",
            alpha=1,
            colorbar=False,
            figure=figure,
            axes=own,
            **on_cortex.colours,
        )
        own.set_box_aspect(np.ptp(patch.mesh.points, axis=0), zoom=_ZOOM)
        own.set(**dict(zip(("xlim", "ylim", "zlim"), _limits(patch.mesh.points), strict=True)))
        own.set_title(f"{patch.side.capitalize()}, {view}", loc="center", y=0.97)
        own.patch.set_visible(False)
        for faces in own.collections:
            faces.set(rasterized=True, clip_on=False)
    below = "; voxels below the cortex are not drawn" if len(patches) < len(space.patches) else ""
    return _finished(figure, on_cortex, below, ax is None, axes)


def _limits(points: Array) -> list[tuple[float, float]]:
    centred = points - points.mean(axis=0)  # as nilearn moves them
    return list(zip(centred.min(axis=0), centred.max(axis=0), strict=True))


def _shadings(patches: list[Vertices], background: Any) -> list[Array | None]:
    """Give each vertex a grey from 0 to 1, darker in the sulci. There is a background for each hemisphere."""
    if background is False:
        return [None] * len(patches)
    if background is None:
        depths = list(map(_depth, patches))
    else:
        given = background if isinstance(background, list | tuple) else [background]
        depths = [_read(one) if isinstance(one, str | os.PathLike) else np.ravel(one) for one in given]
        if [len(depth) for depth in depths] != [patch.n_elements for patch in patches]:
            raise InputError("background= needs a value for each vertex, such as lh.sulc; for two hemispheres, a pair.")
    return [0.3 + 0.17 * np.tanh((depth - np.median(depth)) / (np.std(depth) + TINY)) for depth in depths]


def _read(path: Any) -> Array:
    with opened_image(Location.of(path)) as image:
        return values_of(image)[0]


def _depth(patch: Vertices) -> Array:
    """Give how much nearer to the middle each vertex lies than those around it."""
    whole = np.arange(patch.n_elements)
    links = Vertices(whole, whole, patch.mesh, patch.side).links(np.ones(len(whole), dtype=bool)).astype(float)
    radii = smooth = np.linalg.norm(patch.mesh.points - patch.mesh.points.mean(axis=0), axis=1)
    for _ in range(_SMOOTHINGS):
        smooth = links @ smooth / np.maximum(links.sum(axis=1), 1)
    return smooth - radii
