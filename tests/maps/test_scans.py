"""Maps of images."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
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
    ".mgh": lambda values: nibabel.MGHImage(values[:, None, None], np.eye(4)),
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
def test_scans_give_the_map_of_their_values(suffix, tmp_path):
    inside = np.arange(60) % 7 > 0
    KINDS[suffix](inside.astype(np.float32)).to_filename(mask := tmp_path / f"mask{suffix}")
    found = fit_map(write(tmp_path, suffix), images="y=path", mask=mask, out=tmp_path / "run")
    expected = fit_map(TABLE.assign(y=list(VALUES[:, inside]))).table().drop(columns="location")
    pd.testing.assert_frame_equal(found.table().drop(columns="location"), expected)

    loaded, (stored,) = ddimm.load(tmp_path / "run"), (tmp_path / "run").rglob(f"2-sick_p_fwe{suffix}")
    for image in (found.image("sick", "p_fwe"), loaded.image("sick", "p_fwe"), nibabel.load(stored)):
        assert type(image) is type(KINDS[suffix](VALUES[0])) and np.flatnonzero(flat(image) < 0.05).tolist() == [23]
        assert (np.isnan(flat(image)) == ~inside).all()
    loaded.report(tmp_path / "a.html")
    assert loaded.summary() == found.summary()


def test_a_peak_is_placed_in_the_world(tmp_path, monkeypatch):
    found = fit_map(write(tmp_path), images="y=path")
    assert "1,2,2 at (4, 0, 6) mm" in found.summary() and (found.image("sick").affine == AFFINE).all()
    assert {"L", "R", "x=4", "y=0", "z=6"} <= {text.get_text() for text in found.plot().findobj(Text)}
    monkeypatch.setattr("ddimm_spark.maps.plots.find_spec", lambda name: None)  # as where nilearn is not installed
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


def figures(fitted):
    return fitted.table().drop(columns="location")


STACKED = {
    "all.nii.gz": lambda: nibabel.Nifti1Image(VALUES.T.reshape(*SHAPE, 48), AFFINE),
    "lh.all.mgz": lambda: nibabel.MGHImage(VALUES.T[:, None, None], np.eye(4)),
    "all.func.gii": lambda: nibabel.GiftiImage(darrays=list(map(gifti.GiftiDataArray, VALUES))),
    "all.dscalar.nii": lambda: nibabel.Cifti2Image(VALUES, (cifti2.ScalarAxis(list(map(str, range(48)))), CORTEX)),
}


@pytest.mark.parametrize("name", STACKED)
def test_one_file_has_a_map_for_each_row_whichever_rows_are_used(name, tmp_path):
    STACKED[name]().to_filename(tmp_path / name)
    table = TABLE.assign(visit=TABLE.visit.where(TABLE.index != 7), path=name)
    table.to_parquet(tmp_path / "scans.parquet", row_group_size=10)
    expected = figures(fit_map(table.assign(y=list(VALUES)), subset="id != 1"))
    for images in ("y=path", f"y={name}"):
        fitted = fit_map(tmp_path / "scans.parquet", images=images, subset="id != 1", memory="40kB")
        pd.testing.assert_frame_equal(figures(fitted), expected)
    with refusal(name, "48 values at each", "47 row"):
        fit_map(table[1:], images=f"y={tmp_path / name}")


def test_freesurfers_own_files_and_their_hemispheres(tmp_path):
    table = TABLE.assign(path=[str(tmp_path / f"{at}-lh.thickness") for at in range(48)])
    for path, values in zip(table.path, VALUES, strict=True):
        nibabel.freesurfer.write_morph_data(path, values)
    (label := tmp_path / "lh.cortex.label").write_text("#!ascii\n2\n23 0 0 0 0\n5 0 0 0 0\n")
    fitted = fit_map(table, images="y=path", mask=label)
    assert fitted.table().location.unique().tolist() == [5, 23] and " mm" not in fitted.summary()
    pd.testing.assert_frame_equal(figures(fitted), figures(fit_map(TABLE.assign(y=list(VALUES[:, [5, 23]])))))
    nibabel.freesurfer.write_morph_data(other := str(tmp_path / "rh.thickness"), VALUES[0])
    with refusal("rh.thickness", "brain structure"):
        fit_map(table.assign(path=table.path.where(table.index != 9, other)), images="y=path")


def test_the_hemisphere_of_a_gifti_may_be_in_its_array(tmp_path):
    table = write(tmp_path, ".func.gii")
    for at, side in ((0, "CortexLeft"), (31, "CortexRight")):
        array = gifti.GiftiDataArray(VALUES[at], meta={"AnatomicalStructurePrimary": side})
        nibabel.GiftiImage(darrays=[array]).to_filename(tmp_path / f"scans/{at}.func.gii")
    with refusal("31.func.gii", "brain structure"):
        fit_map(table, images="y=path")
    written = fit_map(table, images="y=path", subset="id < 15").image("sick")
    assert written.meta["AnatomicalStructurePrimary"] == "CortexLeft"


@pytest.mark.parametrize("codes", [(4, 4), (0, 1), (3, 0)])
def test_space_codes_and_units_are_kept(codes, tmp_path):
    image = STACKED["all.nii.gz"]()
    image.set_qform(AFFINE, codes[1])
    image.set_sform(AFFINE, codes[0])
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(tmp_path / "all.nii")
    fit_map(TABLE, images=f"y={tmp_path / 'all.nii'}", out=tmp_path / "run")
    for written in (ddimm.load(tmp_path / "run").image("sick", "t"), nibabel.load(next(tmp_path.rglob("2-sick_t.*")))):
        assert (written.header["sform_code"], written.header["qform_code"]) == codes
        assert written.header.get_xyzt_units() == ("mm", "sec") and np.allclose(written.affine, AFFINE)


def test_zero_in_scaled_integers_and_the_count_of_scans(tmp_path):
    table = pd.read_csv(write(tmp_path)).assign(path=lambda d: (str(tmp_path) + "/" + d.path).where(d.index != 40))
    for at, n_zeros in ((3, 5), (4, 60)):
        image = nibabel.Nifti1Image(np.where(np.arange(60) < n_zeros, 0, VALUES[at]).reshape(SHAPE), AFFINE)
        image.to_filename(table.path[at], dtype=np.int16)
    assert nibabel.load(table.path[3]).get_fdata()[0, 0, 0] != 0
    fitted = fit_map(table, images="y=path", missing="y=0")
    assert fitted.n_observations == 46 * 60 - 5 and "46 used, 2 missing" in fitted.summary()
