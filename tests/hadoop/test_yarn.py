"""The job under YARN, with its data and its runs on HDFS."""

import ipaddress
import json

import psutil
import pytest
from minicluster import HERE, KEPT, kill_with_descendants
from servers import python_without_the_package, wait_for
from support import FORMULA, ROOT, assert_same, command, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.sources.location import Location

DATA = panel(400, 12, keep=0.9).assign(y=lambda d: d.y**3)
OPTIONS = {"correlation": "ar1", "blocks": "period", "groups": 4, "refine": 0}
MODEL = ["--formula", FORMULA, "--subject=id", "--time=t"]
FLAGS = [*MODEL, *(f"--{name}={value}" for name, value in OPTIONS.items())]
FIT, COMBINE = ROOT / "jobs/fit.py", ROOT / "jobs/combine.py"


def put(uri, data, by):
    for value, rows in data.groupby(by):
        (folder := Location.of(f"{uri}/{by}={value}")).make_folder()
        (folder / "part.parquet").write(lambda file, rows=rows: file.write(rows.drop(columns=by).to_parquet()))
    return uri


@pytest.fixture(scope="module")
def visits(hadoop):
    return put(f"{hadoop.uri}/visits", DATA, "period")


def test_the_cluster_listens_on_loopback_alone(hadoop):
    listening = [one for one in psutil.Process(hadoop.server.pid).net_connections() if one.status == "LISTEN"]
    assert len(listening) > 8
    assert all(ipaddress.ip_address(one.laddr.ip.removeprefix("::ffff:")).is_loopback for one in listening), listening


def test_client_mode(hadoop, visits):
    words = [FIT, visits, *FLAGS, "--json", f"--out={hadoop.uri}/runs/client"]
    job = hadoop.submit("client", *words, archive=KEPT / "environment.tar.gz").wait()
    assert json.loads(job.out)["kernel"] == "compiled" and "is reached through hdfs-native" in job.errors
    assert_same(ddimm.load(f"{hadoop.uri}/runs/client"), fit(DATA, **OPTIONS))


def test_cluster_mode_extends_and_combines_runs(hadoop, visits):
    first, later, both = (f"{hadoop.uri}/runs/{name}" for name in ("first", "later", "both"))
    fit(f"{visits}/period=1", **OPTIONS, out=first)
    hadoop.submit("cluster", FIT, f"{visits}/period=2", f"--like={first}", f"--out={later}").wait()
    hadoop.submit("cluster", COMBINE, first, later, f"--out={both}").wait()
    assert ddimm.load(later).to_dict()["kernel"] == "compiled"
    assert_same(ddimm.load(both), fit(DATA[DATA.period <= 2], **OPTIONS))


def test_runs_in_process(hadoop, visits):
    run = f"{hadoop.uri}/runs/my run"
    for rows in (f"{visits}/period=1", visits):  # the second replaces the first
        fit(rows, **OPTIONS | {"refine": "auto"}, out=run).report(f"{run}/report.html")
    assert_same(ddimm.combine(run), fit(DATA, **OPTIONS | {"refine": "auto"}))
    assert len(ddimm.load(run).residuals()) == len(DATA)
    assert not [info for info in Location.of(f"{hadoop.uri}/runs").children() if "unfinished" in info.path]
    with refusal("not overwritten"):
        fit(DATA, out=visits)
    result = fit(put(f"{hadoop.uri}/changing", DATA, "cohort"))
    put(f"{hadoop.uri}/changing", DATA, "cohort")
    with refusal("has changed"):
        result.residuals()


def test_a_place_that_is_denied_is_named(hadoop, visits):
    done = command(
        "fit", visits, *MODEL, f"--out={hadoop.uri}/denied", env=hadoop.environment | {"HADOOP_USER_NAME": "guest"}
    )
    assert done.returncode == 2 and f"Cannot write {hadoop.uri}/denied" in done.stderr, done.stderr


@pytest.mark.parametrize("mode, status", [("client", 2), ("cluster", 1)])
def test_the_status_for_bad_input(hadoop, visits, mode, status):
    """In cluster mode, spark-submit has the same status for every failure."""
    job = hadoop.submit(mode, FIT, visits, *MODEL, "--family=binomial").wait(status)
    assert "ddimm: error: y holds" in (job.errors if mode == "client" else job.logs)
    assert mode == "client" or "exited with status 2" in job.errors


def test_a_killed_executor_is_replaced_and_a_killed_driver_resumes(hadoop):
    data = panel(6000, 40).assign(site=lambda d: d.id % 120)
    options = {"model": "huber", "correlation": "ar1", "groups": "site", "refine": 0}
    flags, run = [f"--{name}={value}" for name, value in options.items()], f"{hadoop.uri}/runs/killed"
    job = hadoop.submit("cluster", FIT, put(f"{hadoop.uri}/sites", data, "site"), *MODEL, *flags, f"--out={run}")
    drafts = Location.of(f"{hadoop.uri}/runs/.killed.unfinished")

    def finished():
        return sum(info.base_name.startswith("cell-") for info in drafts.children(recursive=True))

    for main_class, count in (("YarnCoarseGrainedExecutorBackend", 1), ("ApplicationMaster", 50)):
        wait_for(lambda count=count: finished() >= count or job.process.poll() is not None, "cells")
        kill_with_descendants(hadoop.containers(main_class)[0])
    assert "Lost executor" in job.wait().logs and "ddimm: resuming from" in job.logs
    assert_same(ddimm.combine(run), fit(data, **options))


def test_a_step_of_the_airflow_dag(hadoop):
    data = put(f"{hadoop.uri}/daily", DATA.assign(day="2026-03-02"), "day")
    settings = json.dumps({"data": data + "/day={day}", "config": "daily.toml", "runs": f"{hadoop.uri}/dag"})
    step = [ROOT / "jobs/daily.py", "fit", "2026-03-02", settings, "attempt"]
    hadoop.submit("cluster", "--files", ROOT / "conf/daily.toml", *step).wait()
    assert Location.of(f"{hadoop.uri}/dag/done/2026-03-02/fit").read() == b"attempt"
    assert_same(ddimm.load(f"{hadoop.uri}/dag/days/2026-03-02"), fit(DATA, correlation="ar1", groups=2))


def test_a_dataframe_is_evaluated_once(hadoop, visits):
    hadoop.submit("cluster", HERE / "drive_frames.py", visits, hadoop.uri).wait()
    for name in ("scratch", "cached"):
        assert_same(ddimm.load(f"{hadoop.uri}/runs/{name}"), fit(DATA, **OPTIONS))
    assert not Location.of(f"{hadoop.uri}/scratch").children()


def test_without_hdfs_native_spark_reads_and_writes(hadoop, visits):
    python = python_without_the_package(hadoop.folder / "no-hdfs", lacking="hdfs_native")
    job = hadoop.submit("client", HERE / "drive_without_a_client.py", visits, f"{hadoop.uri}/by-spark", python=python)
    assert "is reached through Spark's Hadoop client" in job.wait().out + job.errors
    expected = fit(DATA[DATA.period <= 2], **OPTIONS)
    assert_same(ddimm.load(f"{hadoop.uri}/by-spark/both"), expected)
    assert_same(ddimm.combine(f"{hadoop.uri}/by-spark/both"), expected)
    assert fit(f"{hadoop.uri}/by-spark/residuals", "observed ~ fitted").n_observations == len(DATA)
