"""What is particular to Spark Connect. Every test with the `engine` or `session` fixture runs on it too."""

import json
import os

import numpy as np
import pytest
from servers import free_port
from support import FORMULA, assert_same, command, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.engines import choice
from ddimm_spark.engines.spark import connect, connection
from ddimm_spark.options.fit import build

pytestmark = pytest.mark.connect

DATA = panel(family="binomial")
OPTIONS = {"family": "binomial", "blocks": 2, "groups": 3}


def chosen(data, **options):
    with choice.start(build({"formula": FORMULA, "subject": "id", **options}), data) as engine:
        return getattr(engine, "session", None)


@pytest.mark.thorough
def test_the_url_the_variable_and_a_callers_session_all_choose_it(connect_server, monkeypatch):
    from pyspark.sql.connect.session import SparkSession

    ours = connection.session_at(connect_server)
    assert chosen("visits") is None and chosen("visits", master=connect_server) is ours
    with monkeypatch.context() as patch:
        patch.setenv("SPARK_REMOTE", connect_server)
        assert chosen("visits") is ours and chosen(DATA) is None and chosen("visits", engine="local") is None
    theirs = SparkSession.builder.remote(connect_server).create()
    try:
        assert chosen("visits") is theirs and chosen(DATA, engine="spark") is theirs
        assert chosen(ours.range(3)) is ours
        assert theirs.range(3).count() == 3
    finally:
        theirs.stop()


def test_the_command_needs_no_java_and_stores_its_run(connect_server, tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    words = ["--formula", FORMULA, "--subject=id", "--time=t", "--family=binomial", "--blocks=2", "--groups=3"]
    words += ["--margins=x1", "--json", "--out", tmp_path / "run", "--master", f"{connect_server}/;user_id=hush"]
    done = command("fit", tmp_path / "data.parquet", *words, env=os.environ | {"JAVA_HOME": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    expected = fit(DATA, margins="x1", **OPTIONS)
    assert json.loads(done.stdout)["margins"][0] == pytest.approx(expected.to_dict()["margins"][0])
    assert_same(ddimm.load(tmp_path / "run"), expected)
    assert "hush" not in (tmp_path / "run" / "run.json").read_text()


def test_further_passes_where_nothing_is_small_enough_to_copy(remote, monkeypatch):
    monkeypatch.setattr(connect, "_MOST_BYTES_COPIED", 0)
    assert_same(fit(DATA, engine="spark", refine=2, **OPTIONS), fit(DATA, refine=2, **OPTIONS))


def test_a_small_shuffle_is_computed_once(remote, tmp_path):
    def noted(number):
        with (tmp_path / "log").open("a") as log:
            log.write("x")
        return number % 3, number

    with choice.start(build({"formula": FORMULA, "subject": "id"}), "path") as engine:
        sums = engine.spread(range(10)).map(noted).by_key(2, "").map(lambda pair: {pair[0]: sum(pair[1])})
        assert sums.total("") == sums.total("") == {0: 18, 1: 12, 2: 15}
    assert len((tmp_path / "log").read_text()) == 10


def test_each_share_gets_a_task_of_its_own(remote):
    hashes = [row[0] for row in remote.range(-3, 200).selectExpr("hash(CAST(id AS INT))").collect()]
    assert connect._murmur3(np.arange(-3, 200)).tolist() == hashes
    tasks = remote.range(7).selectExpr("CAST(id AS INT) AS task")
    placed = connect._by_task(tasks, 7).selectExpr("task", "spark_partition_id()").collect()
    assert sorted(map(tuple, placed)) == [(task, task) for task in range(7)]


def test_a_server_that_is_not_there(monkeypatch):
    for name in connection._PROXIES:
        monkeypatch.delenv(name, raising=False)
    with refusal("No Spark Connect server", "127.0.0.1") as caught:
        fit(DATA, master=f"sc://127.0.0.1:{free_port()}/;token=hush")
    assert "hush" not in str(caught.value)
