"""Maps of images."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti
from support import ROOT, refusal

import ddimm_spark as ddimm

SHAPE, AFFINE = (4, 5, 3), np.array([[-2.0, 0, 0, 6], [0, 2, 0, -4], [0, 0, 3, 0], [0, 0, 0, 1]])
TABLE = pd.DataFrame({"id": np.arange(48) // 2, "sick": np.arange(48) // 2 % 2, "visit": np.arange(48) % 2})
VALUES = np.random.default_rng(0).normal(size=(48, 60)).astype(np.float32)
VALUES[:, 23] += 4 * TABLE.sick.to_numpy(np.float32)
CORTEX = cifti2.BrainModelAxis.from_mask(np.ones(60), name="cortex_left")
KINDS = {
    ".nii.gz": lambda values: nibabel.Nifti1Image(values.reshape(SHAPE), AFFINE),
    ".func.gii": lambda values: nibabel.GiftiImage(darrays=[gifti.GiftiDataArray(values)]),
    ".dscalar.nii": lambda values: nibabel.Cifti2Image(values[None], (cifti2.ScalarAxis(["y"]), CORTEX)),
}


def write(folder, suffix=".nii.gz"):
    (folder / "scans").mkdir()
    table = TABLE.assign(path=[f"scans/{at}{suffix}" for at in range(48)])
    for path, values in zip(table.path, VALUES, strict=True):
        KINDS[suffix](values).to_filename(folder / path)
    table.to_csv(folder / "scans.csv", index=False)
    return folder / "scans.csv"


def fit_map(data, **options):
    return ddimm.fit_map("y ~ sick + visit", data, subject="id", draws=99, progress=False, **options)


def flat(image):
    return np.ravel(image.agg_data() if hasattr(image, "darrays") else image.dataobj)


@pytest.mark.parametrize("suffix", KINDS)
def test_scans_give_the_map_of_their_values(suffix, engine, tmp_path):
    inside = np.arange(60) % 7 > 0
    KINDS[suffix](inside.astype(np.float32)).to_filename(mask := tmp_path / f"mask{suffix}")
    found = fit_map(write(tmp_path, suffix), images="y=path", mask=mask, engine=engine, out=tmp_path / "run")
    expected = fit_map(TABLE.assign(y=list(VALUES[:, inside]))).table().drop(columns="location")
    pd.testing.assert_frame_equal(found.table().drop(columns="location"), expected)

    loaded, (stored,) = ddimm.load(tmp_path / "run"), (tmp_path / "run").rglob(f"2-sick_p_fwe{suffix}")
    for image in (found.image("sick", "p_fwe"), loaded.image("sick", "p_fwe"), nibabel.load(stored)):
        assert type(image) is type(KINDS[suffix](VALUES[0])) and np.flatnonzero(flat(image) < 0.05).tolist() == [23]
        assert (np.isnan(flat(image)) == ~inside).all()
    loaded.report(tmp_path / "a.html")
    assert loaded.summary() == found.summary()


def test_a_peak_is_placed_in_the_world(tmp_path):
    found = fit_map(write(tmp_path), images="y=path")
    assert "1,2,2 at (4, 0, 6) mm" in found.summary() and (found.image("sick").affine == AFFINE).all()
    assert [ax.get_title("left") for ax in found.plot().axes[:2]] == ["sagittal, x = 4 mm", "coronal, y = 0 mm"]
    with refusal("visit", "--test"):
        found.image("visit", "p_fwe")


def test_values_missing_in_one_scan_drop_it_only_there(tmp_path):
    table, values = write(tmp_path), VALUES[3].copy()
    values[:3] = np.nan, np.inf, -9
    KINDS[".nii.gz"](values).to_filename(tmp_path / "scans/3.nii.gz")
    assert fit_map(table, images="y=path", missing="y=-9").n_observations == VALUES.size - 3


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda file: file.unlink(), ["does not exist"]),
        (lambda file: file.write_bytes(file.read_bytes()[:-60]), []),
        (lambda file: file.write_text("no image"), []),
        (nibabel.Nifti1Image(np.zeros((4, 5, 4)), AFFINE).to_filename, ["shape", "0.nii.gz"]),
        (nibabel.Nifti1Image(np.zeros(SHAPE), np.eye(4)).to_filename, ["affine"]),
        (nibabel.Nifti1Image(np.zeros((*SHAPE, 2)), AFFINE).to_filename, ["2 values at each"]),
    ],
)
def test_a_bad_scan_is_named(spoil, words, tmp_path):
    table = write(tmp_path)
    spoil(tmp_path / "scans/31.nii.gz")
    with refusal("31.nii.gz", *words):
        fit_map(table, images="y=path", out=tmp_path / "run")
    assert not list(tmp_path.glob("*run*"))


def test_a_stored_map_of_this_format_opens(tmp_path):
    stored, fresh = ddimm.load(ROOT / "tests/fixtures/format-3-map"), fit_map(write(tmp_path), images="y=path")
    assert list(stored.table()) == [name for name in fresh.table() if name in stored.table()]
    figures = ["name", "location", "estimate", "std_error"]  # its degrees of freedom came from the influences alone
    pd.testing.assert_frame_equal(stored.table()[figures], fresh.table()[figures], rtol=1e-6)
    np.testing.assert_allclose(*(flat(one.image("sick")) for one in (stored, fresh)), rtol=1e-6)
