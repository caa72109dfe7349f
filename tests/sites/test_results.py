"""What the sites' result says and answers, also from the last round's file."""

import json

import pandas as pd
import pytest
from support import fit, panel, refusal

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
    assert "at h1, a few responses, a few subjects: x1 is missing" in sites.summary()
    hidden = {"reason": "x1 is missing", "responses": None, "subjects": None}
    assert json.loads((tmp_path / "h1-1.json").read_text())["dropped"] == [hidden]


def test_levels_that_differ_in_case_between_sites(tmp_path):
    data = DATA.assign(arm=DATA.arm.mask((DATA.site == 1) & (DATA.arm == "low"), "Low"))
    assert "both 'Low' and 'low'" in rounds(tmp_path, data).warnings[0].replace("'low' and 'Low'", "'Low' and 'low'")
