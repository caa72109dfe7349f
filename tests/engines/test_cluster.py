"""A real standalone master with two workers on loopback. The package reaches them only through --py-files."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest
from servers import QUICK_JAVA, free_port, python_without_the_package, wait_for
from support import FORMULA, ROOT, assert_same, fit, panel

import ddimm_spark as ddimm

pytestmark = pytest.mark.cluster

DATA = panel(400, 12).assign(y=lambda d: d.y.mask(d.id == 5))
ARGUMENTS = ["--formula", FORMULA, "--subject=id", "--time=t", "--blocks=3", "--groups=4"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from pyspark.find_spark_home import _find_spark_home

    folder, home = tmp_path_factory.mktemp("cluster"), _find_spark_home()
    python, port = python_without_the_package(folder / "python"), free_port()
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {
        "SPARK_HOME": home,
        "PYSPARK_PYTHON": python,
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_PUBLIC_DNS": "127.0.0.1",
    }
    environment |= {"JAVA_TOOL_OPTIONS": QUICK_JAVA}
    environment |= {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false", "SPARK_DAEMON_MEMORY": "512m"}
    subprocess.run([sys.executable, ROOT / "scripts" / "dist.py", folder, "--no-environment"], check=True)
    shutil.copy(ROOT / "jobs" / "fit.py", folder)
    for cohort, rows in DATA.groupby(DATA.id % 4):
        (folder / "data").mkdir(exist_ok=True)
        rows.to_parquet(folder / "data" / f"{cohort}.parquet")
    processes = []

    def daemon(kind, host, *arguments):
        words = [
            f"{home}/bin/spark-class",
            f"org.apache.spark.deploy.{kind.lower()}.{kind}",
            "--host",
            host,
            *map(str, arguments),
        ]
        with (folder / f"{kind}{len(processes)}.log").open("w") as log:
            processes.append(
                subprocess.Popen(words, env=environment, cwd=folder, stdout=log, stderr=log, start_new_session=True)
            )

    def submit(*arguments, package=True, settings=()):
        words = [
            f"{home}/bin/spark-submit",
            "--master",
            f"spark://127.0.0.1:{port}",
            "--properties-file",
            ROOT / "conf" / "standalone.conf",
        ]
        for setting in (
            "driver.host=127.0.0.1",
            "driver.bindAddress=127.0.0.1",
            "ui.enabled=false",
            "executor.cores=1",
            "executor.memory=512m",
            *settings,
        ):
            words += ["--conf", f"spark.{setting}"]
        words += [*["--py-files", "ddimm_spark.zip"] * package, *arguments]
        job = subprocess.Popen(
            words,
            env=environment,
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        processes.append(job)
        return job

    try:
        daemon("Master", "127.0.0.1", "--port", port, "--webui-port", free_port())
        for at, host in enumerate(["127.0.0.1", "localhost"]):  # Spark speculates only on a host of another name
            daemon(
                "Worker",
                host,
                "--cores",
                1,
                "--memory",
                "1g",
                "--webui-port",
                free_port(),
                "--work-dir",
                folder / f"work{at}",
                f"spark://127.0.0.1:{port}",
            )
        wait_for(lambda: (folder / "Master0.log").read_text().count("Registering worker") >= 2, "two workers")
        yield SimpleNamespace(folder=folder, submit=submit, workers=processes[1:3], python=python)
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


def test_the_main_job(cluster):
    job = cluster.submit("fit.py", "data", *ARGUMENTS, "--correlation=ar1", "--json", "--out=run")
    out, errors = job.communicate(timeout=400)
    assert job.returncode == 0, errors
    assert json.loads(out)["n_subjects"] == 399
    assert_same(ddimm.combine(cluster.folder / "run"), fit(DATA, blocks=3, groups=4, correlation="ar1"))


@pytest.mark.thorough
def test_executors_without_the_dependencies_fail_at_once(cluster):
    bare = python_without_the_package(cluster.folder / "bare", with_dependencies=False)
    job = cluster.submit(
        "fit.py", "data", *ARGUMENTS, settings=[f"pyspark.python={bare}", f"pyspark.driver.python={cluster.python}"]
    )
    out, errors = job.communicate(timeout=400)
    assert (job.returncode, out) == (2, "")
    assert (
        "ddimm: error: The executors' Python lacks numpy" in errors and "--archives" in errors and "\tat " not in errors
    )


METHOD = """
import os, time
from pathlib import Path
from pyspark import TaskContext

def scores(cell, beta):
    task, marks = TaskContext.get(), Path({marks!r})
    name = f"{{task.stageId()}}-{{task.partitionId()}}-{{task.attemptNumber()}}"
    if not (marks / name).exists():
        (marks / name).touch()
    if task.partitionId() == 1 and not (marks / "released").exists():
        if task.attemptNumber() == 0:
            os._exit(1)  # Spark retries
        while not (marks / "released").exists():  # a straggler, which Spark runs a second time
            time.sleep(0.1)
    return cell.sum_by_subject(cell.X * (cell.y - cell.X @ beta)[:, None])
"""
DRIVER = """
import ddimm_spark as ddimm
import pandas as pd
from ddimm_spark.engines.spark import classic, remote
from method import scores

remote._MOST_BYTES_SENT, classic._BROADCAST_BYTES = 0, 50_000  # so the table is staged, in several broadcasts
options = {"subject": "id", "time": "t", "blocks": 3, "groups": 4, "engine": "spark"}
ddimm.fit("y ~ x1 + x2", pd.read_parquet("data"), model=ddimm.Custom(scores), out="survivor", **options)
"""


@pytest.mark.thorough
def test_a_retry_a_speculative_task_and_a_killed_worker_leave_the_answer_alone(cluster):
    """The user's function lives in a module that only the driver can import."""
    marks, home = cluster.folder / "marks", cluster.folder / "driver"
    marks.mkdir()
    home.mkdir()
    (home / "method.py").write_text(METHOD.format(marks=str(marks)))
    (home / "driver.py").write_text(DRIVER)
    settings = [
        "speculation=true",
        "speculation.quantile=0.5",
        "speculation.multiplier=1",
        "speculation.efficiency.enabled=false",
    ]
    job = cluster.submit(
        "driver/driver.py", settings=[*settings, "scheduler.minRegisteredResourcesRatio=1", "cores.max=2"]
    )
    wait_for(lambda: job.poll() is not None or list(marks.glob("*-1-2")), "a speculative third attempt")
    assert job.poll() is None, "".join(job.communicate())
    os.killpg(cluster.workers[0].pid, signal.SIGKILL)
    (marks / "released").touch()
    out, errors = job.communicate(timeout=400)
    assert job.returncode == 0, out + errors

    result, expected = ddimm.load(cluster.folder / "survivor"), fit(DATA, blocks=3, groups=4)
    assert_same(result, expected)
    assert_same(ddimm.combine(result), expected)
    assert result.dropped.equals(expected.dropped)
