"""Where the paths of a run file are sought."""

import pytest

from ddimm_spark.options.run_files import read_config


@pytest.fixture
def read(tmp_path):
    (tmp_path / "year=2024").mkdir()
    (tmp_path / "path").mkdir()
    for name in ("part-1.csv", "year=2024/a.csv", "mask.nii", "lh.pial"):
        (tmp_path / name).touch()

    def read(text):
        (tmp_path / "run.toml").write_text(text)
        return read_config(str(tmp_path / "run.toml"))

    return read


@pytest.mark.parametrize(
    "path", ["part-1.csv", "part-*.csv", "part-?.csv", "part-[0-4]*", "part-{site}.csv", "year={2023,2024}/*"]
)
def test_a_path_or_a_pattern_is_found_beside_the_file(read, tmp_path, path):
    assert read(f"data = '{path}'")["data"] == f"{tmp_path}/{path}"


@pytest.mark.parametrize("path", ["*.parquet", "other.csv", "{site}/v.csv", "s3://bucket/*", "/data/*.csv"])
def test_any_other_is_left_to_the_working_folder(read, path):
    assert read(f"data = '{path}'")["data"] == path


def test_a_maps_files_are_found_too_and_its_column_of_paths_stays(read, tmp_path):
    given = read("mask = 'mask.nii'\nmesh = ['left=lh.pial']\nimages = {y = 'path'}")
    assert given == {"mask": f"{tmp_path}/mask.nii", "mesh": [f"left={tmp_path}/lh.pial"], "images": {"y": "path"}}
