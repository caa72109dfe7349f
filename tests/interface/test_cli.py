"""The command as a user runs it."""

import json
import os
import subprocess
import sys

import pytest
from support import FORMULA, command, fit, panel

from ddimm_spark import api
from ddimm_spark.cli import main

DATA = panel()
ARGUMENTS = ["--formula", FORMULA, "--subject", "id", "--time", "t"]


@pytest.fixture
def data(tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    return str(tmp_path / "data.parquet")


def test_json_and_nothing_else_without_java(data):
    done = command("fit", data, *ARGUMENTS, "--blocks", 3, "--json", env={**os.environ, "PATH": "", "JAVA_HOME": ""})
    printed, result = json.loads(done.stdout), fit(DATA, blocks=3)
    assert (done.returncode, printed["format"], printed["n_subjects"], printed["n_observations"]) == (0, 1, 200, 2400)
    assert printed["fit_test"] == pytest.approx(vars(result.fit_test))
    for row, (name, expected) in zip(printed["coefficients"], result.table().iterrows(), strict=True):
        assert row["name"] == name and {key: row[key] for key in expected.index} == pytest.approx(expected.to_dict())
    assert printed["warnings"] == result.warnings and len(printed["covariance"]) == 3


def test_spark_without_java_says_how_to_install_it(data):
    done = command("fit", data, *ARGUMENTS, "--engine", "spark", env={**os.environ, "PATH": "", "JAVA_HOME": ""})
    assert done.returncode == 2 and "apt install" in done.stderr and done.stderr.count("\n") == 1


def test_the_local_engine_and_help_import_little(data):
    """Beyond what scipy.sparse does, which in older releases is scipy.linalg too."""
    script = (
        "import sys, scipy.sparse; before = set(sys.modules); from ddimm_spark.cli import main, parsers; {}; "
        "print(*set(sys.modules) - before, file=sys.stderr)"
    )
    for call, absent in (
        ("parsers()", {"pandas", "pyarrow", "scipy.linalg"}),
        (f"main({['fit', data, *ARGUMENTS]})", {"pyspark", "matplotlib", "scipy.stats"}),
    ):
        loaded = subprocess.run([sys.executable, "-c", script.format(call)], capture_output=True, text=True, check=True)
        assert not absent & set(loaded.stderr.split())


def test_flags_override_the_config_file(data, tmp_path, capsys):
    (tmp_path / "run.toml").write_text(
        'data = "data.parquet"\nformula = "y ~ x1"\nsubject = "id"\ntime = "t"\nblocks = 2\nsmall-sample = false\n'
        'missing = {x1 = [7, 9]}\n[model]\nname = "quantile"\ntau = 0.25\n'
    )
    assert main(["fit", "--config", str(tmp_path / "run.toml"), "--blocks", "3", "--tau", "0.75", "--json"]) == 0
    expected = fit(data, "y ~ x1", blocks=3, model="quantile", tau=0.75, small_sample=False)
    assert json.loads(capsys.readouterr().out) == expected.to_dict()


@pytest.mark.parametrize(
    "words, said",
    [
        ([], "Name a command"),
        (["fti"], "'fti'"),
        (["fit"], "Name the data"),
        (["fit", "{data}", "--subject", "id"], "--formula is needed"),
        (["fit", "{data}", *ARGUMENTS, "--corelation", "ar1"], "Did you mean '--correlation'?"),
        (["fit", "{data}", "--formula", "y", "~", "x1"], "in quotes"),
        (["fit", "{data}", *ARGUMENTS, "--corstr", "ar1"], "Did you mean '--correlation'?"),
        (["fit", "{data}", __file__, *ARGUMENTS], "several files"),
        (["fit", "{data}", *ARGUMENTS, "--rho", "high"], "--rho 'high'"),
        (["fit", "{data}", *ARGUMENTS, "--model", "hubr"], "'huber'"),
        (["fit", "{data}.gone", *ARGUMENTS], "does not exist"),
        (["fit", "nowhere://bucket/key", *ARGUMENTS], "nowhere://"),
        (["fit", "--config", "{data}"], "not valid TOML"),
        (["fit", "--config", "{data}.toml"], "Cannot read"),
        (["fit", "{data}", *ARGUMENTS, "--out", "{data}/run"], "data"),
        (["report", "{data}"], "not a run"),
        (["simulate", "{data}.new", "--design", "nested", "--responses", "7"], "equal blocks"),
    ],
)
def test_a_users_fault_is_one_line_and_status_2(data, capsys, words, said):
    assert main([word.format(data=data) for word in words]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1 and said in printed.err


def test_any_other_fault_is_one_line_and_status_1(data, capsys, monkeypatch):
    monkeypatch.delenv("DDIMM_TRACEBACK", raising=False)
    monkeypatch.setattr(api, "opened", lambda *_: 1 / 0)
    assert main(["fit", data, *ARGUMENTS]) == 1
    assert capsys.readouterr().err.startswith("ddimm: error: unexpected ZeroDivisionError")


def test_long_steps_show_progress(engine, capsys):
    import time

    import ddimm_spark as ddimm

    def slow(cell, beta):
        time.sleep(0.1)
        return cell.sum_by_subject(cell.X * (cell.y - cell.X @ beta)[:, None])

    fit(DATA, "y ~ x1", model=ddimm.Custom(slow), blocks=2, progress=True, engine=engine)
    assert "ddimm: solving cells, " in capsys.readouterr().err
