"""What the sites' result says and answers, also from the last round's file."""

import json
import re

import pandas as pd
import pytest
from support import ROOT, fit, panel, refusal

import ddimm_spark as ddimm

DATA = panel(300, 3).assign(site=lambda d: d.id // 151)


def rounds(folder, data, formula="y ~ arm + x1"):
    for turn in range(1, 5):
        like = {"like": folder / f"round{turn - 1}.json"} if turn > 1 else {}
        for site, rows in data.groupby("site"):
            fit(rows, formula, aggregates=folder / f"h{site}-{turn}.json", **like)
        sites = ddimm.combine(list(folder.glob(f"h*-{turn}.json")), aggregates=folder / f"round{turn}.json")
        if sites.converged:
            return sites
    raise AssertionError


def test_the_last_rounds_file_opens(tmp_path):
    sites = rounds(tmp_path, DATA)
    loaded = ddimm.load(sites.path)
    assert loaded.summary() == sites.summary() and loaded.to_dict() == sites.to_dict()
    pd.testing.assert_frame_equal(loaded.term_tests(), fit(DATA, "y ~ arm + x1").term_tests(), rtol=0.02)
    assert ddimm.compare({"a": sites.path}) == ddimm.compare({"a": sites})
    (ax,) = loaded.plot_sites("x1").axes
    assert sorted(label.get_text() for label in ax.get_yticklabels()) == ["h0", "h1"]
    assert ax.lines[1].get_xdata().tolist() == pytest.approx(sites.sites().query("name == 'x1'").estimate.tolist())
    assert "result" not in json.loads((tmp_path / "round1.json").read_text())
    with refusal("not the last"):
        ddimm.load(tmp_path / "round1.json")


def test_what_was_dropped_is_said_unless_it_is_few(tmp_path):
    sites = rounds(tmp_path, DATA.assign(x1=DATA.x1.mask(DATA.id.between(1, 40) | DATA.id.between(200, 204))))
    assert "at h0, 120 responses, 40 subjects: x1 is missing" in sites.summary()
    assert "at h1, some responses, a few subjects: x1 is missing" in sites.summary()
    hidden = {"reason": "x1 is missing", "responses": None, "subjects": None}
    assert json.loads((tmp_path / "h1-1.json").read_text())["dropped"] == [hidden]


def test_levels_that_differ_in_case_between_sites(tmp_path):
    data = DATA.assign(arm=DATA.arm.mask((DATA.site == 1) & (DATA.arm == "low"), "Low"))
    assert "both 'Low' and 'low'" in rounds(tmp_path, data).warnings[0].replace("'low' and 'Low'", "'Low' and 'low'")


def assert_agree(sites, other):
    """The files of release 1.2 lack the shares, so the degrees of freedom may differ."""
    assert ((sites.params - other.params).abs() < 0.01 * other.bse).all()
    pd.testing.assert_series_equal(sites.bse, other.bse, rtol=0.01)


def last_round(folder):
    return len(list(folder.glob("round*.json")))


@pytest.mark.parametrize("number", [3, 4])
def test_files_of_a_release_still_give_the_fit(number):
    """Releases 1.2.0 and 1.3.0 wrote these fixtures. Never write them again."""
    folder = ROOT / "tests" / "fixtures" / f"format-{number}-sites"
    sites = ddimm.combine(list(folder.glob(f"*-{last_round(folder)}.json")))
    whole = fit(pd.read_parquet(folder / "data.parquet"), "y ~ drug + x", family="binomial", correlation="exchangeable")
    assert sites.converged
    assert_agree(sites, whole)


@pytest.mark.parametrize("number", [3, 4])
def test_a_site_may_upgrade_between_rounds(number, tmp_path):
    folder = ROOT / "tests" / "fixtures" / f"format-{number}-sites"
    last, data = last_round(folder), pd.read_parquet(folder / "data.parquet")
    asked = folder / f"round{last - 1}.json"
    north = ddimm.fit(None, data[data.site == "north"], like=asked, aggregates=tmp_path / "north.json")
    mixed = ddimm.combine([north.path, folder / f"south-{last}.json"])
    assert_agree(mixed, ddimm.combine(list(folder.glob(f"*-{last}.json"))))


def test_a_stored_last_round_still_opens():
    folder = ROOT / "tests" / "fixtures" / "format-4-sites"
    last = last_round(folder)
    combined = ddimm.combine(list(folder.glob(f"*-{last}.json")))
    pd.testing.assert_frame_equal(ddimm.load(folder / f"round{last}.json").table(), combined.table())


def test_the_coordinators_choice_and_the_sites_numbers_last(tmp_path):
    files = [tmp_path / f"hospital_{number}.json" for number in (1, 2)]
    for file, (site, rows) in zip(files, DATA.groupby("site"), strict=True):
        fit(rows, offset="x2", subset="t > 1", small_sample=bool(site), aggregates=file)
    ddimm.combine(files, small_sample=True, aggregates=tmp_path / "round1.json")
    for file, (_, rows) in zip(files, DATA.groupby("site"), strict=True):
        ddimm.fit(None, rows, like=tmp_path / "round1.json", aggregates=file)
    sites = ddimm.combine(files)
    assert sites.df.max() < 300 and set(sites.sites().site) == {"hospital_1", "hospital_2"}
    assert re.search(r"Offset +x2\nSubset +t > 1", sites.summary())
