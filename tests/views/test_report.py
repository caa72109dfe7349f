"""The report and the plots."""

import base64
import os
import re
import shlex
import shutil
import subprocess
from html.parser import HTMLParser

import pandas as pd
import pytest
from support import fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.cli import main

SCRIPT = "<img src=x onerror=document.title='ran'>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        return [attributes["src"] for tag, attributes in self.tags if tag == "img"]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    data = panel().replace({"arm": {"low": "</td><script>document.title='ran'</script>", "none": "$\\frac{ {{7*7}} $"}})
    data = data.assign(period=data.period.map({1: "<b>one", 2: "$x^{$", 3: "第三"})).rename(
        columns={"x1": SCRIPT, "t": "$(t); `t`"}
    )
    data.to_parquet(folder / "it's; data.parquet")
    fit(
        folder / "it's; data.parquet",
        f"y ~ `{SCRIPT}` + arm",
        time="$(t); `t`",
        blocks="period",
        correlation="ar1",
        out=folder / "run",
    )
    assert main(["report", str(folder / "run")]) == 0
    return folder / "run"


def test_the_page_is_self_contained_and_names_stay_text(hostile):
    page = Page((hostile / "report.html").read_text())
    assert SCRIPT in page.text and "{{7*7}}" in page.text and "<b>one" in page.text
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    assert len(page.images) == 4 and all(image.startswith("data:image/svg+xml") for image in page.images)
    result = ddimm.load(hostile)
    for shown in (result, result.summary(), result.block_estimates()):
        cell = Page(shown._repr_html_())
        assert not cell.images and "<img src=x" in cell.text


def test_the_page_says_how_to_repeat_the_run(hostile, capsys):
    words = shlex.split(
        next(
            line
            for line in Page((hostile / "report.html").read_text()).text.splitlines()
            if line.startswith("ddimm fit")
        )
    )
    capsys.readouterr()
    assert main([*words[1:], "--json"]) == 0
    assert capsys.readouterr().out.strip() == ddimm.load(hostile).to_json()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_a_browser_runs_none_of_it(hostile, tmp_path):
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags = ["--headless", *quiet, f"--user-data-dir={tmp_path}", *["--no-sandbox"] * (os.geteuid() == 0), "--dump-dom"]
    shown = subprocess.run(
        ["chromium", *flags, (hostile / "report.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    assert "<title>y ~ " in shown.stdout and len(Page(shown.stdout).images) == 4


@pytest.mark.parametrize(
    "options, images",
    [
        ({"time": None}, 1),
        ({"blocks": 12, "groups": 2, "per_block": "1", "combine": "average"}, 4),
        ({"blocks": 3, "correlation": "unstructured", "time": "day"}, 4),
        ({"blocks": 2, "model": "qif"}, 3),
        ({"blocks": 2, "model": ddimm.Joint(share="covariance")}, 4),
    ],
)
def test_every_kind_of_run_has_a_report(tmp_path, options, images):
    data = panel().assign(day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d.t, "D"))
    fit(data, "y ~ x1 + arm", **options).report(tmp_path / "a.html")
    assert len(Page((tmp_path / "a.html").read_text()).images) == images


def test_residual_plots_come_from_the_run_or_the_page_says_why_not(tmp_path):
    for diagnostics in (False, True):
        fit(panel(), blocks=2, out=tmp_path / "run", diagnostics=diagnostics)
        ddimm.load(tmp_path / "run").report(tmp_path / "a.html")
        page = Page((tmp_path / "a.html").read_text())
        assert (len(page.images), "Pass the data" in page.text) == (3 + diagnostics, not diagnostics)
    with refusal(".html"):
        ddimm.load(tmp_path / "run").report(tmp_path / "run" / "run.json")


def test_the_forest_plot_draws_each_block_and_both_estimates():
    result = fit(panel(), blocks=3)
    efficient, average, blocks = result.plot_blocks("x1").axes[0].lines
    assert (efficient.get_xdata()[0], average.get_xdata()[0]) == (result.params["x1"], result.average.params["x1"])
    assert list(blocks.get_xdata()) == result.block_estimates().params[1::3].tolist()


def test_the_browser_draws_the_text_and_one_block_has_no_one_point_panels(tmp_path):
    result = fit(panel(60, 12).replace({"arm": {"low": "治療群"}}), "y ~ arm", curves="1 + arm", correlation="ar1")
    result.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    curves, residuals = (base64.b64decode(text).decode() for text in re.findall(r'base64,([^"]+)', page))
    assert ">arm[T.治療群]</text>" in curves and ">difference in y</text>" in curves
    assert "By fitted value" in residuals and "By block" not in residuals and "<th>rho</th>" in page
