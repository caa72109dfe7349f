"""Which route runs, and that the ordinary one gives the ordinary estimate from the files as they lie."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import statsmodels.api as sm
from support import FORMULA, assert_same, fit, panel, refusal, write

import ddimm_spark as ddimm
from ddimm_spark.engines import choice
from ddimm_spark.options.fit import build
from ddimm_spark.options.route import Route
from ddimm_spark.responses.reader import Reader
from ddimm_spark.runs.drafts import Draft
from ddimm_spark.stages import cut

DATA = panel(600, 8, "binomial", keep=0.8)
MODEL = {"family": "binomial", "correlation": "ar1"}


@pytest.mark.parametrize(
    "options, is_ordinary, further_passes",
    [
        ({}, True, "always"),
        ({"combine": "average"}, True, "always"),
        ({"groups": 2}, False, "if needed"),
        ({"blocks": 2, "combine": "average"}, False, "always"),
        ({"combine": "paper"}, False, "never"),
        ({"refine": 0}, False, "never"),
        ({"refine": 2}, False, "always"),
    ],
)
def test_the_route_follows_from_the_options(options, is_ordinary, further_passes):
    route = Route.of(build({"formula": FORMULA, "subject": "id", "time": "t", **options}))
    assert (route.is_ordinary, route.further_passes) == (is_ordinary, further_passes)


@pytest.fixture
def small_cells(monkeypatch):
    """Make many tasks of little data, and note whether rows were dealt."""
    dealt, original = [], cut._dealt
    monkeypatch.setattr(choice, "cell_bytes", lambda _: 40_000)
    monkeypatch.setattr(cut, "_dealt", lambda *arguments: dealt.append(True) or original(*arguments))
    return dealt


def with_a_stray_row(data):
    return pd.concat([data.drop(index=3), data.loc[[3]]])


LAYOUTS = {
    "sorted, with subjects that run over a file's end": lambda data: data,
    "bucketed": lambda data: data.sort_values("id", key=lambda ids: ids % 8, kind="stable"),
    "by falling ids": lambda data: data.sort_values(["id", "t"], ascending=False),
    "with a stray row": with_a_stray_row,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_of_whole_subjects_are_not_dealt(tmp_path, small_cells, layout):
    result = fit(write(LAYOUTS[layout](DATA), tmp_path, files=8), **MODEL)
    assert not small_cells
    assert_same(result, fit(DATA, groups=1, **MODEL), within=1e-6)


def test_scattered_rows_are_dealt(tmp_path, small_cells):
    result = fit(write(DATA.sample(frac=1, random_state=0), tmp_path, files=8), **MODEL)
    assert small_cells
    assert_same(result, fit(DATA, groups=1, **MODEL), within=1e-6)


@pytest.mark.parametrize("clinic", ["id // 15", "id % 40"])
def test_a_cluster_stays_whole_wherever_its_subjects_lie(tmp_path, small_cells, clinic):
    data = DATA.assign(clinic=DATA.eval(clinic))
    result = fit(write(data, tmp_path, files=8), cluster="clinic", family="binomial")
    assert np.allclose(result.bse, fit(data, subject="clinic", family="binomial").bse, rtol=1e-6)


def test_files_sorted_by_site_give_the_exact_root(tmp_path, small_cells):
    """The sample that gives the start then lacks most sites."""
    data = panel(3000, 4, "binomial").assign(site=lambda d: (d.id - 1) // 250)
    result = fit(write(data, tmp_path, files=12), "y ~ x1 + C(site)", family="binomial", small_sample=False)
    peer = sm.GEE.from_formula("y ~ x1 + C(site)", "id", data, family=sm.families.Binomial()).fit(ctol=1e-10)
    assert ((result.params - peer.params).abs() / peer.bse).max(skipna=False) < 1e-6
    assert np.allclose(result.bse[peer.bse.index], peer.bse, rtol=1e-6)


def test_an_ordinary_summary_has_none_of_the_papers_words():
    assert not re.search(r"(?i)cell|block|group|moment|fit test", fit(DATA, **MODEL).summary())


def test_the_average_of_files_reads_each_outcome_once(tmp_path, monkeypatch):
    folder, rows, frame = write(panel(600, 8), tmp_path, files=4), [], Reader.frame

    def counting(self, table, variables, *more):
        rows.append(table.num_rows * ("x1" in variables))
        return frame(self, table, variables, *more)

    monkeypatch.setattr(Reader, "frame", counting)
    fit(folder, groups="files", combine="average")
    assert 4800 <= sum(rows) < 2 * 4800  # a sample of them shows the columns' types


def test_run_end_encoded_ids():
    table = pa.table(DATA)
    encoded = table.set_column(0, "id", pc.run_end_encode(table["id"]))
    assert_same(fit(encoded, **MODEL), fit(table, **MODEL))


def test_a_resumed_fit_has_its_answer_and_its_warnings(tmp_path, monkeypatch, capsys):
    path, options = write(panel(8, 40), tmp_path) / "0.parquet", {"curves": "1", "curve_df": 8}
    whole = fit(path, **options)
    with monkeypatch.context() as patch:
        patch.setattr(Draft, "keep", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            fit(path, out=tmp_path / "run", **options)
    resumed = fit(path, out=tmp_path / "run", progress=True, **options)
    assert "resuming" in capsys.readouterr().err
    assert whole.warnings and resumed.warnings == whole.warnings
    assert_same(resumed, whole, within=1e-6)


@pytest.mark.parametrize("options", [{}, {"groups": 2}])
def test_a_full_disk_under_out_is_a_message(tmp_path, monkeypatch, options):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pyarrow.parquet.write_table", full)
    with pytest.raises(ddimm.DDIMMError, match="No space left"):
        fit(DATA, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_an_out_below_a_file_is_refused(tmp_path):
    (tmp_path / "file").write_text("")
    with refusal("file"):
        fit(DATA, out=tmp_path / "file" / "run")


@pytest.mark.parametrize("model", [{"model": "qif", "correlation": "ar1"}, {"family": "poisson"}])
@pytest.mark.parametrize("seed", range(3))
def test_a_combination_is_near_one_fit_or_warns(tmp_path, model, seed):
    data = panel(80, 5, model.get("family", "gaussian"), seed)
    data["y"] *= np.random.default_rng(seed).poisson(1.5, len(data))
    first = fit(data[data.id <= 40], out=tmp_path / "a", **model)
    both = ddimm.combine(first, ddimm.fit(None, data[data.id > 40], like=first, out=tmp_path / "b"))
    whole = fit(data, **model)
    assert "may be off" in " ".join(both.warnings) or ((both.params - whole.params).abs() < 0.1 * whole.bse).all()
