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
from ddimm_spark.stages import solving

DATA = panel(240, 12, keep=0.9).assign(cohort=lambda d: d.id % 3, year=lambda d: d.x1 + 2000)
FORMULA = "y ~ year + arm"
RULES = ["pooled", "paper", "average"]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_whole(a, b):
    assert a.to_dict() == b.to_dict() and a.summary() == b.summary()
    for question in ("cells", "cell_params", "per_block", "heterogeneity", "term_tests", "moment_covariance"):
        pd.testing.assert_frame_equal(getattr(a, question)(), getattr(b, question)())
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
    assert_same(ddimm.combine(result), result)
    assert {path.suffix for path in contents(tmp_path)} == {".json", ".parquet", ""}
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    scores = pq.read_table(next((tmp_path / "run").glob("parts-*/scores")))
    assert (scores.column_names, scores.num_rows) == (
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
    again = ddimm.fit(None, data, like=folder / "run")
    assert_same(again, result)
    pd.testing.assert_frame_equal(result.predict(data), again.predict(data))
    more = ddimm.fit(None, data.assign(id=data.id + "b"), like=folder / "run", out=tmp_path / "more")
    assert ddimm.combine(result, more).n_subjects == 2 * result.n_subjects
    result.report(tmp_path / "report.html")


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
    options = {"correlation": "ar1", "combine": rule}
    combined, single = (
        ddimm.combine(pieces(tmp_path, by, **each, **options)[::-1]),
        fit(DATA, FORMULA, **whole, **options),
    )
    assert_same(combined, single)
    assert combined.blocks == single.blocks
    np.testing.assert_allclose(*(np.sort(r.cell_params().std_error) for r in (combined, single)), rtol=1e-6)


def test_combining_on_both_engines_a_step_at_a_time(engine, tmp_path):
    """Without --like each run has a working basis of its own, and the CSV's ids are text."""
    options = {"blocks": "period", "groups": 2, "per_block": "x2", "engine": engine}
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
    first = fit(old, formula, blocks=2, out=tmp_path / "a")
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
        (lambda run: edit(run, '"format": 1', '"format": 99'), ["99", "Upgrade"]),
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
from ddimm_spark.data.files import Location
from ddimm_spark.results import store

left = int(sys.argv[1])
def counted(function):
    def call(*arguments):
        global left
        function(*arguments)
        if (left := left - 1) == 0:
            os.kill(os.getpid(), 9)
    return call
Location.write, store._move = counted(Location.write), counted(store._move)
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    "writes, earlier", [(1, True), (3, True), (6, True), (8, True), (9, True), (3, False), (9, False), (10, False)]
)
def test_kill_9_leaves_old_output_whole_and_the_rerun_agrees(tmp_path, writes, earlier):
    """The writes are: the draft's marker, four cells, two tables, the move, run.json and _SUCCESS."""
    DATA.to_parquet(tmp_path / "data.parquet")
    out, options = tmp_path / "run", {"blocks": 2, "groups": 2}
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
        "--workers=1",
        "--out",
        out,
    ]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_NTH_WRITE, str(writes), *map(str, words)], check=False)
    assert killed.returncode == -signal.SIGKILL
    expected = fit(DATA, FORMULA, **options)
    if earlier:
        assert_same(ddimm.combine(out), expected if writes >= 9 else old)
    else:
        assert not out.exists()
    assert_same(fit(tmp_path / "data.parquet", FORMULA, out=out, **options), expected)
    assert_same(ddimm.combine(out), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.parquet", "run"]
    assert len(list(out.iterdir())) == 3


@pytest.mark.parametrize("change, solved_again", [(None, 2), ("data", 6), ("options", 6)])
def test_a_job_resumes_unless_its_input_or_options_changed(engine, tmp_path, monkeypatch, capsys, change, solved_again):
    data, folder = DATA.assign(y=DATA.y.mask((DATA.id < 4) | (DATA.index % 50 == 0))), tmp_path / "data"
    data.to_parquet(folder, partition_cols=["cohort"])
    options, solve_cell = (
        {"blocks": 2, "groups": "cohort", "out": tmp_path / "run", "progress": True},
        solving.solve_cell,
    )

    def failing(*arguments):
        if arguments[3] == 2:
            raise KeyboardInterrupt
        return solve_cell(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(solving, "solve_cell", failing)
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


def test_a_failed_read_stores_no_cell_that_lacks_its_pieces(spark, tmp_path):
    for at, rows in DATA.assign(x1=DATA.x1.mask(DATA.index == 99, np.inf)).groupby("cohort"):
        rows.to_parquet(tmp_path / f"data{at}.parquet")
    with refusal("x1", "infinite"):
        fit(tmp_path / "data*", blocks=2, groups=2, engine="spark", out=tmp_path / "run")
    assert not list(tmp_path.rglob("cell-*"))


def test_the_combine_command_prints_the_same_json(tmp_path):
    done = command("combine", *pieces(tmp_path, "period", blocks="period"), "--json")
    single = fit(DATA, FORMULA, blocks="period").to_dict()
    assert json.loads(done.stdout).keys() == single.keys()
    np.testing.assert_allclose(json.loads(done.stdout)["covariance"], single["covariance"], rtol=1e-8)
