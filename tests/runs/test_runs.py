"""Stored runs: loading, replacing, combining and resuming."""

import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import ROOT, assert_same, command, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.stages import solve as solving

DATA = panel(240, 12, keep=0.9).assign(cohort=lambda d: d.id % 3, year=lambda d: d.x1 + 2000)
FORMULA = "y ~ year + arm"
RULES = ["pooled", "paper", "average"]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_whole(a, b):
    assert a.to_dict() == b.to_dict() and a.summary() == b.summary()
    for question in ("cells", "cell_params", "per_block", "heterogeneity", "term_tests", "moment_covariance"):
        pd.testing.assert_frame_equal(getattr(a, question)(), getattr(b, question)())
    pd.testing.assert_frame_equal(a.block_estimates().table(), b.block_estimates().table())
    pd.testing.assert_frame_equal(a.leave_out(1).table(), b.leave_out(1).table())


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": "ar1", "per_block": "1", "weights": "w", "offset": "o", "level": 0.9},
        {"model": "quantile", "combine": "paper", "refine": 1},
        {"model": ddimm.Joint("poly(t, 2)", share="all"), "combine": "average"},
        {"model": ddimm.Custom(lambda cell, beta: cell.sum_by_subject(cell.X * (cell.y - cell.X @ beta)[:, None]))},
    ],
)
def test_load_gives_back_the_whole_result(tmp_path, options):
    result = fit(DATA, "y ~ x1 + arm", blocks=3, groups=2, out=tmp_path / "run", **options)
    assert_whole(ddimm.load(tmp_path / "run"), result)
    assert_same(again := ddimm.combine(result), result)
    pd.testing.assert_frame_equal(again.block_estimates().table(), result.block_estimates().table())
    assert {path.suffix for path in contents(tmp_path)} == {".json", ".parquet", ""}
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    scores = pq.read_table(next((tmp_path / "run").glob("parts-*/scores")))
    assert (scores.column_names[:3], scores.num_rows) == (
        ["subject", "scores", "influence"],
        result.cells().n_subjects.sum(),
    )


def test_a_run_of_format_1_still_opens_and_extends(tmp_path):
    """The fixture was written by release 1.0.0. Never write it again: migrate it."""
    folder = ROOT / "tests" / "fixtures" / "format-1"
    stored, result = json.loads((folder / "run" / "run.json").read_text()), ddimm.load(folder / "run")
    assert result.params.tolist() == [row["estimate"] for row in stored["coefficients"]]
    assert result.fit_test.p_value == pytest.approx(stored["fit_test"]["p_value"])
    assert len(result.cell_params()) == 12 and len(result.residual_summary()) == 4
    data = pd.read_parquet(folder / "data.parquet")
    again = ddimm.fit(None, data, like=folder / "run", small_sample=False)
    assert_same(again, ddimm.combine(result, small_sample=False))
    np.testing.assert_allclose(again.params, result.params)
    pd.testing.assert_series_equal(result.predict(data)["mean"], again.predict(data)["mean"])
    pd.testing.assert_frame_equal(result.cell_params(), again.cell_params())
    np.testing.assert_allclose(result.block_estimates().params, again.block_estimates().params)
    np.testing.assert_allclose(result.leave_out(1).bse, again.leave_out(1).bse, rtol=0.15)
    assert len(result.partition(groups={"one": [1], "two": [2]}).params) == 2 * len(result.params)
    more = ddimm.fit(None, data.assign(id=data.id + "b"), like=folder / "run", out=tmp_path / "more")
    assert ddimm.combine(result, more).n_subjects == 2 * result.n_subjects
    result.report(tmp_path / "report.html")


@pytest.mark.parametrize("number", [2, 3])
def test_a_run_of_a_later_format_still_opens_and_extends(tmp_path, number):
    """Never write these fixtures again either."""
    folder = ROOT / "tests" / "fixtures" / f"format-{number}"
    stored, result = json.loads((folder / "run" / "run.json").read_text()), ddimm.load(folder / "run")
    assert stored["format"] == number and result.params.tolist() == [row["estimate"] for row in stored["coefficients"]]
    data = pd.read_parquet(folder / "data.parquet")
    again = ddimm.fit(None, data, like=folder / "run")
    assert_same(again, result, within=1e-5)
    assert_same(ddimm.combine(result), result)
    pd.testing.assert_frame_equal(result.block_estimates().table(), again.block_estimates().table(), rtol=0.01)
    more = ddimm.fit(None, data.assign(id=data.id + "b"), like=folder / "run", out=tmp_path / "more")
    assert ddimm.combine(result, more).n_subjects == 2 * result.n_subjects
    result.report(tmp_path / "report.html")


def test_stored_curves_with_clusters_and_margins_still_open_whole(tmp_path):
    """Release 1.2.0 wrote this fixture. Never write it again."""
    folder = ROOT / "tests" / "fixtures" / "format-3-curves"
    stored, result = json.loads((folder / "run" / "run.json").read_text()), ddimm.load(folder / "run")
    for key in ("coefficients", "curves", "curve_tests", "margins", "means"):
        pd.testing.assert_frame_equal(pd.DataFrame(result.to_dict()[key]), pd.DataFrame(stored[key]), rtol=1e-6)
    data = pd.read_parquet(folder / "data.parquet")
    others = data.assign(id=data.id + 100, ward=data.ward + 100)
    more = ddimm.fit(None, others, like=folder / "run", out=tmp_path / "more")
    assert_same(more, result, within=1e-5)
    assert ddimm.combine(result, more).to_dict()["n_clusters"] == 2 * stored["n_clusters"]


def pieces(tmp_path, by, formula=FORMULA, data=DATA, like=True, **options):
    runs = []
    for key, rows in data.groupby(by):
        runs.append(fit(rows, formula, out=tmp_path / str(key), like=runs[0] if runs and like else None, **options))
    return [run.path for run in runs]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "by, each, whole",
    [
        ("cohort", {"blocks": 3, "groups": 1}, {"blocks": 3, "groups": "cohort"}),
        ("period", {"blocks": "period", "groups": 2}, {"blocks": "period", "groups": 2}),
        ("period", {"groups": 2}, {"blocks": 3, "groups": 2}),
        (["cohort", "period"], {"blocks": "period", "groups": 1}, {"blocks": "period", "groups": "cohort"}),
    ],
    ids=["subjects", "periods", "ranges of time", "both"],
)
def test_runs_combined_equal_the_single_run(tmp_path, rule, by, each, whole):
    options = {"correlation": "ar1", "combine": rule, "refine": 0}
    combined, single = (
        ddimm.combine(pieces(tmp_path, by, **each, **options)[::-1]),
        fit(DATA, FORMULA, **whole, **options),
    )
    assert_same(combined, single)
    assert combined.blocks == single.blocks
    np.testing.assert_allclose(*(np.sort(r.cell_params().std_error) for r in (combined, single)), rtol=1e-6)


def test_combining_on_both_engines_a_step_at_a_time(engine, tmp_path):
    """Without --like each run has a working basis of its own, and the CSV's ids are text."""
    options = {"blocks": "period", "groups": 2, "per_block": "x2", "refine": 0, "engine": engine}
    first, second, third = pieces(tmp_path, "period", like=False, **options)
    DATA[DATA.period == 3].to_csv(tmp_path / "third.csv")
    fit(tmp_path / "third.csv", FORMULA, out=third, **options)
    for run in (second, third):
        ddimm.combine(first, run, out=first, engine=engine)
        shutil.rmtree(run)
    assert_same(ddimm.load(first), fit(DATA, FORMULA, **options))
    assert_same(ddimm.combine(first, combine="average"), fit(DATA, FORMULA, combine="average", **options))


def test_a_period_with_subjects_of_two_earlier_runs(tmp_path):
    data = DATA.assign(run=np.where(DATA.period == 1, DATA.id % 2, 2))
    combined = ddimm.combine(
        pieces(tmp_path, "run", data=data, blocks="period", groups=1, combine="average"), out=tmp_path / "all"
    )
    assert (combined.n_subjects, combined.groups) == (240, ["1"])
    np.testing.assert_allclose(combined.params, fit(DATA, FORMULA).params)
    assert_same(ddimm.combine(combined), combined)


def test_like_fixes_levels_and_knots(tmp_path):
    formula = "y ~ bs(x1, df=4, lower_bound=-9, upper_bound=9) + arm"
    old, new = DATA[DATA.id <= 120], DATA[(DATA.id > 120) & (DATA.arm != "high")]
    first = fit(old, formula, blocks=2, refine=0, out=tmp_path / "a")
    with refusal("different models", "other knots", "--like"):
        ddimm.combine(first, fit(new, formula, blocks=2, out=tmp_path / "b"))
    with refusal("'new'", "does not know"):
        ddimm.fit(None, new.assign(arm="new"), like=first.path)
    with refusal("--like", "--correlation"):
        ddimm.fit(None, new, like=first.path, correlation="ar1")

    second = ddimm.fit(None, new, like=first.path, out=tmp_path / "b")
    assert second.params.isna().any() and "Combine" in second.warnings[0]
    second.report(tmp_path / "b.html")
    both = pd.concat([old, new]).assign(run=lambda d: d.id > 120)
    single = ddimm.fit(None, both, like=first.path, groups="run")
    assert_same(ddimm.combine(first, second), single)


def test_like_keeps_the_modelled_level(tmp_path):
    data = panel(family="binomial")
    words = np.array(["well", "ill"])[data.y]
    first = fit(data.assign(y=pd.Categorical(words, ["well", "ill"])), family="binomial")
    reordered = data.assign(y=pd.Categorical(words, ["ill", "well"]))
    assert_same(ddimm.fit(None, reordered, like=first), first)
    assert first.residuals(reordered).observed.tolist() == data.y.tolist()


def test_doubtful_combinations_warn(tmp_path):
    first = fit(DATA[DATA.period == 1], blocks="period", out=tmp_path / "a")
    later = DATA[DATA.period == 2].assign(who=lambda d: [f"{i:04d}" for i in d.id])
    warnings = ddimm.combine(first, fit(later, subject="who", blocks="period", out=tmp_path / "b")).warnings
    assert "leading zeros" in warnings[0] and "(id, who)" in warnings[1]


def test_runs_that_cannot_be_combined(tmp_path):
    def run(name, rows, formula=FORMULA, **options):
        return fit(DATA.query(rows), formula, out=tmp_path / name, **{"blocks": 2, **options})

    first = run("first", "id <= 120")
    for other, words in [
        (run("overlap", "id >= 120"), ["Subject 120", "block 1 to 6", "first", "overlap"]),
        (first, ["Subject 1", "twice"]),
        (run("model", "id > 120", model="huber"), ["first", "model", "'gee'", "'huber'"]),
        (run("formula", "id > 120", "y ~ x2 + arm"), ["formula", "x2"]),
        (run("levels", "id > 120 and arm != 'low'"), ["arm has other levels"]),
        (run("edges", "id > 120", blocks=3), ["different edges", "--like"]),
        (run("cut", "id > 120", blocks="period"), ["different ways"]),
        (fit(DATA), ["not stored"]),
        (tmp_path, ["not a run"]),
    ]:
        with refusal(*words):
            ddimm.combine(first, other)


def test_only_a_run_is_overwritten(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "run.json").write_text("{}")
    (tmp_path / "file").write_text("mine")
    before = contents(tmp_path)
    for name in ("thesis", "file"):
        with refusal(name, "not overwritten"):
            fit(DATA, out=tmp_path / name)
    assert contents(tmp_path) == before

    fit(DATA, out=tmp_path / "run")
    (tmp_path / "run" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with refusal("constant"):
        fit(DATA.assign(y=1), out=tmp_path / "run")
    assert contents(tmp_path) == before
    second = fit(DATA, "y ~ x1", out=tmp_path / "run")
    assert_same(ddimm.load(tmp_path / "run"), second)
    assert len(list((tmp_path / "run").glob("parts-*"))) == 1 and (tmp_path / "run" / "notes.txt").exists()


def edit(folder, old, new):
    text = (folder / "run.json").read_text()
    assert old in text
    (folder / "run.json").write_text(text.replace(old, new))


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda run: (run / "_SUCCESS").unlink(), ["_SUCCESS"]),
        (lambda run: (run / "run.json").write_text("{"), ["not a run"]),
        (lambda run: edit(run, '"format": 4', '"format": 99'), ["99", "Upgrade"]),
        (lambda run: edit(run, '"plan"', '"nalp"'), ["damaged"]),
        (lambda run: edit(run, '"parts-', '"../parts-'), ["damaged"]),
        (lambda run: next(run.glob("*/cells.parquet")).write_text("x"), ["cells.parquet", "damaged"]),
        (lambda run: next(run.glob("*/scores/*")).unlink(), ["score files"]),
        (lambda run: edit(run, '"code": "log(w)"', f"\"code\": \"open('{run}/ran', 'w')\""), ["refused", "'open'"]),
        (lambda run: edit(run, "y ~ log(w)", f"y ~ w.tofile('{run}/ran')"), ["refused", "w.tofile"]),
        (lambda run: edit(run, "log(w)", f"np.save('{run}/ran', w)"), ["refused", "np.save"]),
    ],
)
def test_a_damaged_or_tampered_run_is_refused(tmp_path, damage, words):
    fit(DATA, "y ~ log(w)", out=tmp_path / "run")
    damage(tmp_path / "run")
    with refusal(*words):
        ddimm.combine(tmp_path / "run")
    assert not list(tmp_path.rglob("ran*"))


KILLED_AT_THE_NTH_WRITE = """
import os, sys
from ddimm_spark.cli import main
from ddimm_spark.sources.location import Location
from ddimm_spark.runs import drafts

left = int(sys.argv[1])
def counted(function):
    def call(*arguments):
        global left
        function(*arguments)
        if (left := left - 1) == 0:
            os.kill(os.getpid(), 9)
    return call
Location.write, drafts._move = counted(Location.write), counted(drafts._move)
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    "writes, earlier", [(1, True), (3, True), (6, True), (9, True), (10, True), (3, False), (10, False), (11, False)]
)
@pytest.mark.thorough_on_spark
def test_kill_9_leaves_old_output_whole_and_the_rerun_agrees(tmp_path, writes, earlier):
    """The writes are: the draft's marker, four cells, a move, two tables, a move, run.json and _SUCCESS."""
    DATA.to_parquet(tmp_path / "data.parquet")
    out, options = tmp_path / "run", {"blocks": 2, "groups": 2, "refine": 0}
    old = fit(DATA, "y ~ x2", out=out) if earlier else None
    words = [
        "fit",
        tmp_path / "data.parquet",
        "--formula",
        FORMULA,
        "--subject=id",
        "--time=t",
        "--blocks=2",
        "--groups=2",
        "--refine=0",
        "--workers=1",
        "--out",
        out,
    ]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_NTH_WRITE, str(writes), *map(str, words)], check=False)
    assert killed.returncode == -signal.SIGKILL
    expected = fit(DATA, FORMULA, **options)
    if earlier:
        assert_same(ddimm.combine(out), expected if writes >= 10 else old)
    else:
        assert not out.exists()
    assert_same(fit(tmp_path / "data.parquet", FORMULA, out=out, **options), expected)
    assert_same(ddimm.combine(out), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.parquet", "run"]
    assert len(list(out.iterdir())) == 3


@pytest.mark.parametrize(
    "change, refine, solved_again", [(None, 0, 2), (None, 20, 6), ("data", 0, 6), ("options", 0, 6)]
)
def test_a_job_resumes_unless_its_input_or_options_changed(
    engine, tmp_path, monkeypatch, capsys, change, refine, solved_again
):
    data, folder = DATA.assign(y=DATA.y.mask((DATA.id < 4) | (DATA.index % 50 == 0))), tmp_path / "data"
    data.to_parquet(folder, partition_cols=["cohort"])
    options = {"blocks": 2, "groups": "cohort", "refine": refine, "out": tmp_path / "run", "progress": True}
    solve = solving.CellSolver.__call__

    def failing(solver, item):
        if item.group == 2:
            raise KeyboardInterrupt
        return solve(solver, item)

    with monkeypatch.context() as patch:
        patch.setattr(solving.CellSolver, "__call__", failing)
        with pytest.raises(KeyboardInterrupt):
            fit(folder, workers=1, **options)
    kept = {path.name: path.stat().st_mtime_ns for path in tmp_path.rglob("cell-*")}
    assert len(kept) == 4
    if change == "data":
        os.utime(next(folder.rglob("*.parquet")), (1, 1))
    options["correlation"] = "ar1" if change == "options" else "independence"

    result, expected = fit(folder, engine=engine, **options), fit(data, **{**options, "out": None})
    assert_same(result, expected)
    assert result.dropped.equals(expected.dropped)
    assert sum(kept.get(path.name) != path.stat().st_mtime_ns for path in tmp_path.rglob("cell-*")) == solved_again
    assert ("have changed" if change else "resuming from 4") in capsys.readouterr().err


def test_a_failed_read_stores_no_cell_that_lacks_its_pieces(session, tmp_path):
    for at, rows in DATA.assign(x1=DATA.x1.mask(DATA.index == 99, np.inf)).groupby("cohort"):
        rows.to_parquet(tmp_path / f"data{at}.parquet")
    with refusal("x1", "infinite"):
        fit(tmp_path / "data*", blocks=2, groups=2, engine="spark", out=tmp_path / "run")
    assert not list(tmp_path.rglob("cell-*"))


def test_the_combine_command_prints_the_same_json(tmp_path):
    done = command("combine", *pieces(tmp_path, "period", blocks="period", refine=0), "--json")
    single = fit(DATA, FORMULA, blocks="period", refine=0).to_dict()
    assert json.loads(done.stdout).keys() == single.keys()
    np.testing.assert_allclose(json.loads(done.stdout)["covariance"], single["covariance"], rtol=1e-8)


def test_default_runs_of_large_cells_stay_at_one_pass_and_combine_exactly(tmp_path):
    data, options = panel(1800, 24), {"blocks": "period", "groups": 2}
    runs, single = pieces(tmp_path, "period", "y ~ x1 + x2", data, **options), fit(data, **options)
    assert single.to_dict()["refinements"] == 0
    assert_same(ddimm.combine(runs), single)


@pytest.mark.parametrize("per_block", [None, "1"])
@pytest.mark.thorough_on_spark
def test_a_day_without_events_does_not_break_the_daily_job(engine, tmp_path, per_block):
    data = panel(1500, 12, "binomial").assign(day=lambda d: (d.t + 1) // 2)
    data["y"] *= (np.random.default_rng(0).random(len(data)) < 0.02) & (data.day != 4)
    options = {"blocks": "day", "groups": 2, "family": "binomial", "per_block": per_block, "combine": "average"}
    runs = pieces(tmp_path, "day", "y ~ x1 + x2", data, diagnostics=True, engine=engine, **options)
    empty, combined = ddimm.load(runs[3]), ddimm.combine(runs)
    assert empty.params.isna().all() and "no estimate" in empty.warnings[0]
    empty.report(tmp_path / "empty.html")
    single = fit(data[data.day != 4] if per_block else data, **options)
    warned = any("straight lines" in warning for warning in combined.warnings)
    assert (np.abs(combined.params - single.params) < (1.5 if warned else 0.25) * single.bse).all()
    assert combined.block_estimates().params.isna().sum() == len(single.params)
    with refusal("None of these runs"):
        ddimm.combine(runs[3])


@pytest.mark.parametrize("rise", [0, 1])
def test_combine_warns_where_the_straight_lines_are_off(tmp_path, rise):
    data = panel(2000, 12, "poisson")
    data["y"] = np.random.default_rng(0).poisson(np.exp(0.3 * data.x1 + rise * data.period))
    options = {"blocks": "period", "family": "poisson", "combine": "average"}
    combined, single = ddimm.combine(pieces(tmp_path, "period", "y ~ x1 + x2", data, **options)), fit(data, **options)
    off = (np.abs(combined.params - single.params) / single.bse).max()
    assert any("straight lines" in warning for warning in combined.warnings) == (off > 0.25) == bool(rise)


def test_stored_risks_with_weights_open_whole(tmp_path):
    """This fixture is of format 4. Never write it again. Its intervals are made afresh from the stored shares."""
    folder = ROOT / "tests" / "fixtures" / "format-4"
    stored, result = json.loads((folder / "run" / "run.json").read_text()), ddimm.load(folder / "run")
    assert stored["format"] == 4 and result.to_dict()["follow_up"] == stored["follow_up"]
    again = ddimm.fit(None, pd.read_parquet(folder / "data.parquet"), like=folder / "run")
    assert_same(again, result, within=1e-5)
    for key in ("coefficients", "margins", "means", "propensity_model", "dropout_model"):
        opened, written, fresh = (pd.DataFrame(one[key]) for one in (result.to_dict(), stored, again.to_dict()))
        assert list(opened) == list(written)
        pd.testing.assert_frame_equal(opened.loc[:, :"std_error"], written.loc[:, :"std_error"], rtol=1e-6)
        pd.testing.assert_frame_equal(opened, fresh, rtol=1e-4)
    pd.testing.assert_frame_equal(again.table(), result.table(), rtol=1e-4)
    pd.testing.assert_frame_equal(again.balance(), result.balance(), atol=1e-6)
    result.report(tmp_path / "report.html")


def test_stored_per_block_terms_keep_their_degrees_of_freedom():
    """Release 1.3.0 wrote this fixture. Never write it again."""
    folder = ROOT / "tests" / "fixtures" / "format-4-blocks"
    stored = pd.DataFrame(json.loads((folder / "run" / "run.json").read_text())["per_block"])
    assert ((stored.ci_high - stored.estimate) / stored.std_error).max() > 2.1
    for result in (ddimm.load(folder / "run"), ddimm.combine(folder / "run")):
        pd.testing.assert_frame_equal(pd.DataFrame(result.to_dict()["per_block"]), stored, rtol=1e-6)


def test_stored_runs_know_who_had_events_and_when_the_visits_were():
    """Release 1.3.0 wrote this fixture, in which three subjects have all the events. Never write it again."""
    folder = ROOT / "tests" / "fixtures" / "format-4-events"
    assert ddimm.combine(folder / "blocks").df.max() == 2
    data = pd.read_parquet(folder / "data.parquet")
    result = ddimm.load(folder / "dropout")
    skipping, baseline = (result.means("arm", data=data[data.t.isin(times)]) for times in ([1, 3], [1]))
    np.testing.assert_allclose(skipping.params, baseline.params)
