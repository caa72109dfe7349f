"""Starting Spark's servers on loopback."""

import os
import signal
import socket
import subprocess
import sysconfig
import time
import venv
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

ZONE = "Asia/Kolkata"  # of the tests' sessions
QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"  # small jobs do not repay the optimising compiler


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, what):
    for _ in range(1200):
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(0.2)
    pytest.fail(f"gave up waiting for {what}")


def python_without_the_package(folder, with_dependencies=True, lacking="ddimm"):
    venv.create(folder, symlinks=True)
    site = next(folder.glob("lib/*/site-packages"))
    for entry in Path(sysconfig.get_path("purelib")).iterdir() if with_dependencies else ():
        if "ddimm" not in entry.name and lacking not in entry.name and entry.suffix != ".pth":
            (site / entry.name).symlink_to(entry)
    return str(folder / "bin" / "python")


@contextmanager
def connect_server(folder):
    """Its Python lacks the package, which must reach it by itself."""
    from pyspark.find_spark_home import _find_spark_home

    home, port = Path(_find_spark_home()), free_port()
    if not list(home.glob("jars/spark-connect_*")):
        pytest.skip("This pyspark ships no Connect server.")
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "SPARK_REMOTE")}
    environment |= {"SPARK_HOME": str(home), "PYSPARK_PYTHON": python_without_the_package(folder / "python")}
    words = [home / "bin/spark-submit", "--master=local[2]"]
    for setting in (
        "connect.grpc.binding.address=127.0.0.1",
        f"connect.grpc.binding.port={port}",
        "driver.bindAddress=127.0.0.1",
        "driver.host=127.0.0.1",
        "ui.enabled=false",
        f"driver.extraJavaOptions={QUICK_JAVA}",
        f"sql.session.timeZone={ZONE}",
    ):
        words += ["--conf", f"spark.{setting}"]
    words += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(words, env=environment, cwd=folder, stdout=log, stderr=log, start_new_session=True)
    try:
        wait_for(lambda: socket.create_connection(("127.0.0.1", port)).close() is None, "the Connect server")
        yield f"sc://127.0.0.1:{port}"
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
