"""TFCE and clusters on volumes, surfaces and grayordinates, against labelling at every height."""

from itertools import pairwise

import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from nibabel import cifti2, gifti
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from support import ROOT, refusal

import ddimm_spark as ddimm
from ddimm_spark.maps import findings
from ddimm_spark.maps.draws import Draws
from ddimm_spark.maps.slabs import Occasions, Roster
from ddimm_spark.responses.hashing import keys

N, SHAPE, AFFINE = 40, (6, 4, 3), nibabel.affines.from_matvec(2 * np.eye(3), [-4, 0, 0])
TABLE = pd.DataFrame({"id": range(N), "sick": np.arange(N) % 2, "site": np.array([*"abc"])[np.arange(N) % 3]})
GRID = np.arange(36).reshape(6, 6)
TRIANGLES = np.vstack(
    [np.column_stack([GRID[:-1, :-1].flat, other.flat, GRID[1:, 1:].flat]) for other in (GRID[1:, :-1], GRID[:-1, 1:])]
)
POINTS = np.column_stack([GRID.ravel() % 5 - 50.0, *np.unravel_index(GRID.ravel(), GRID.shape)])
VALUES = np.random.default_rng(0).normal(size=(N, 72)).astype(np.float32)
VALUES[1::2, :12] += 2.2
VALUES[1::2, 60:66] -= 2.2


def fit_map(image, path, formula="y ~ sick", **options):
    image.to_filename(path)
    return ddimm.fit_map(formula, TABLE, subject="id", images=f"y={path}", draws=39, progress=False, **options)


def volume():
    return nibabel.Nifti1Image(VALUES.T.reshape(*SHAPE, N), AFFINE)


def meshes(folder):
    nibabel.freesurfer.write_geometry(folder / "lh.pial", POINTS, TRIANGLES)
    arrays = [
        gifti.GiftiDataArray(-POINTS.astype("f4"), "pointset"),
        gifti.GiftiDataArray(TRIANGLES.astype("i4"), "triangle"),
    ]
    nibabel.GiftiImage(darrays=arrays).to_filename(folder / "other.surf.gii")
    return {"left": folder / "lh.pial", "right": folder / "other.surf.gii"}


def grayordinates():
    sides = [cifti2.BrainModelAxis.from_mask(np.ones(36), name=name) for name in ("cortex_left", "cortex_right")]
    return nibabel.Cifti2Image(VALUES, (cifti2.ScalarAxis(list(map(str, range(N)))), sides[0] + sides[1]))


def enhanced(t, components, power):
    """The integral, piece by piece between neighbouring heights."""
    total = np.zeros(len(t))
    for side in (t, -t):
        heights = np.sort([0, *side[side > 0]])
        for low, high in pairwise(heights):
            labels = components(side >= high)
            total[side >= high] += np.bincount(labels)[labels] ** power * (high**3 - low**3) / 3
    return total


def expected_p(components, power):
    ids, x = keys(np.arange(N)), TABLE.sick.to_numpy() - 0.5
    draws = Draws(Roster.of(Occasions(ids, ids, np.column_stack([np.ones(N), x]), ids, ids)), 39, seed=0)
    r = VALUES - VALUES.mean(axis=0, dtype=float)
    flipped = draws.signs(ids)[..., None] * r
    slopes = x @ flipped / (x @ x)
    after = flipped - flipped.mean(axis=1, keepdims=True) - x[:, None] * slopes[:, None]
    ((shuffled, _),) = draws.shuffles(np.eye(2)[1:], [[0], [1]], ids)
    p_values = []
    for t in (x @ flipped / np.sqrt(x**2 @ after**2), shuffled @ r / np.sqrt(shuffled**2 @ r**2)):
        maps = np.array([enhanced(one, components, power) for one in t])
        p_values.append(np.mean(maps.max(axis=1, keepdims=True) >= maps[0] * (1 - 1e-9), axis=0))
    return np.max(p_values, axis=0)


@pytest.fixture(scope="module")
def of_volume():
    return expected_p(lambda marks: ndimage.label(marks.reshape(SHAPE))[0].ravel()[marks], 0.5)


def test_tfce_of_a_volume_on_every_engine(engine, of_volume, tmp_path):
    fitted = fit_map(volume(), tmp_path / "all.nii", tfce=True, engine=engine, memory="100kB")
    np.testing.assert_allclose(fitted.image("sick", "p_tfce").get_fdata().ravel(), of_volume, rtol=1e-6)


def test_tfce_of_both_hemispheres_in_one_family(tmp_path):
    links = np.zeros((72, 72))
    for corner in range(3):
        both = np.vstack([TRIANGLES, TRIANGLES + 36])
        links[both[:, corner], both[:, corner - 1]] = 1
    expected = expected_p(lambda marks: connected_components(links[marks][:, marks], directed=False)[1], 1)
    fit_map(grayordinates(), tmp_path / "all.dscalar.nii", tfce=True, mesh=meshes(tmp_path), out=tmp_path / "run")
    (tmp_path / "lh.pial").unlink()
    loaded = ddimm.load(tmp_path / "run")
    np.testing.assert_allclose(loaded.table().query("name == 'sick'").p_tfce, expected)
    clusters = loaded.clusters("sick", by="p_tfce")
    assert clusters["size"].sum() == (expected <= 0.05).sum() and np.sign(clusters.x).tolist() == [-1, 1]
    assert [ax.get_title() for ax in loaded.plot().axes[:4:3]] == ["Left, lateral", "Right, medial"]


def test_clusters_have_sizes_peaks_and_labels(tmp_path):
    fitted = fit_map(volume(), tmp_path / "all.nii", "y ~ sick + site", test="sick + site", tfce=True)
    t, p = (fitted.image("sick", what).get_fdata() for what in ("t", "p_fdr"))
    sizes = np.concatenate([np.bincount(ndimage.label((p <= 0.05) & side)[0].ravel())[1:] for side in (t > 0, t < 0)])
    finer = nibabel.Nifti1Image(np.where(np.arange(20) < 8, 1.0, 2)[:, None, None] * np.ones((20, 9, 9)), np.eye(4))
    finer.affine[0, 3] = -8
    clusters = fitted.clusters("sick", by="p_fdr", atlas={"maps": finer, "labels": ["none", "left", "right"]})
    assert clusters["size"].tolist() == sorted(sizes, reverse=True)
    assert clusters.label.tolist()[:2] == ["left", "right"] and clusters.t[0] > 0 > clusters.t[1]
    voxel = tuple(map(int, clusters.location[0].split(",")))
    assert np.allclose(clusters.loc[0, [*"xyzt"]].astype(float), [*(AFFINE @ [*voxel, 1])[:3], t[voxel]])
    assert fitted.clusters("site", by="p_tfce", atlas=finer).empty and fitted.term_tests().p_tfce.notna().all()
    fitted.plot("site", ax=(ax := Figure().subplots()), background=volume())
    assert "No location has TFCE" in ax.texts[0].get_text()


def test_a_surface_takes_its_labels_from_an_annotation(tmp_path):
    image = nibabel.MGHImage(VALUES[:, :36].T[:, None, None], np.eye(4))
    fitted = fit_map(image, tmp_path / "lh.all.mgh", mesh=meshes(tmp_path)["left"])
    colours = np.array([[1, 2, 3, 0], [4, 5, 6, 0]])
    nibabel.freesurfer.write_annot(tmp_path / "lh.annot", 1 * (GRID.ravel() < 12), colours, ["back", "front"])
    assert set(fitted.clusters(atlas=tmp_path / "lh.annot").label) == {"front"}
    by_side = {"map_left": 1 * (GRID.ravel() < 12), "labels": ["back", "front"]}
    assert set(fitted.clusters(atlas=by_side).label) == {"front"}
    with refusal("rh.annot", "right hemisphere"):
        fitted.clusters(atlas=(tmp_path / "lh.annot").rename(tmp_path / "rh.annot"))
    with refusal("from zero"):
        fitted.clusters(atlas=by_side | {"labels": ["front"]})
    with refusal("3-D"):
        fitted.plot(ax=Figure().subplots(1, 2))
    with refusal("other hemisphere"):
        fit_map(image, tmp_path / "rh.all.mgh", mesh=tmp_path / "lh.pial")
    with refusal("--mesh", "triangles"):
        fit_map(image, tmp_path / "lh.all.mgh").clusters()


def test_a_mesh_must_fit_and_cover_the_scans(tmp_path):
    left = meshes(tmp_path)["left"]
    with refusal("CORTEX_RIGHT", "right=FILE"):
        fit_map(grayordinates(), tmp_path / "all.dscalar.nii", tfce=True, mesh=left)
    with refusal("36 vertices", "72"):
        fit_map(nibabel.MGHImage(VALUES.T[:, None, None], np.eye(4)), tmp_path / "all.mgh", mesh=left)
    with refusal("--mesh", "surface"):
        fit_map(volume(), tmp_path / "all.nii", mesh=left)


def test_the_peaks_lead_with_what_survives():
    """Large values of t with few degrees of freedom crowd out no finding."""
    rows = pd.DataFrame(
        {"name": "sick", "location": range(30), "t": 50.0, "p_value": 0.001, "p_fdr": 0.01, "p_fwe": 0.4}
    )
    rows.loc[20, ["t", "p_value", "p_fwe"]] = 4, 0.002, 0.03
    rows.loc[25, ["t", "p_value"]] = 5, 0.0001
    peaks = findings.of(rows, rows.assign(df=1), ["sick"], 0.95, None)["peaks"]
    assert [peak["location"] for peak in peaks[:3]] == [20, 25, 0]


def test_a_stored_map_with_tfce_and_a_mesh_opens(tmp_path):
    """This fixture is of format 4. Never write it again."""
    stored = ddimm.load(ROOT / "tests/fixtures/format-4-map")
    image = nibabel.MGHImage(VALUES[:, :36].T[:, None, None], np.eye(4))
    options = {"test": "sick + site", "tfce": True, "mesh": meshes(tmp_path)["left"]}
    fresh = fit_map(image, tmp_path / "lh.all.mgh", "y ~ sick + site", **options)
    for table in (ddimm.Map.table, ddimm.Map.term_tests, ddimm.Map.clusters):
        pd.testing.assert_frame_equal(table(stored), table(fresh), rtol=1e-6, check_like=True)
