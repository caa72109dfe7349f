"""Finding or starting Spark. A caller's session is used as it is; one started here is stopped here."""

from __future__ import annotations

import io
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import findspark

from ddimm_spark.engines.java import NO_JAVA, has_java, under_spark_submit
from ddimm_spark.errors import DDIMMError, InputError, first_line

if os.environ.get("SPARK_HOME") and "pyspark" not in sys.modules and not under_spark_submit():
    try:  # a cluster's own Spark, whose Python side must match its jars
        findspark.init()
    except Exception as problem:
        raise InputError(
            f"SPARK_HOME does not hold a usable Spark: {first_line(problem)}. Correct it, or unset it."
        ) from None

from pyspark import SparkConf, SparkContext

from ddimm_spark.engines.spark import package
from ddimm_spark.engines.spark.executors import is_local

PACKAGE = Path(__file__).parents[2]

_DEFAULTS = {
    "spark.app.name": "ddimm",
    "spark.shuffle.compress": "false",  # pieces are floating-point numbers, which do not compress
    "spark.yarn.isPython": "true",  # Java may have been started before it knew the master
}
_ON_ONE_MACHINE = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
}


@contextmanager
def spark_context(master: str | None) -> Iterator[SparkContext]:
    """Give the running context, or start one. The job needs only RDDs, and Spark SQL would add seconds."""
    if (running := SparkContext._active_spark_context) is not None:
        if master not in (None, running.master):
            raise InputError(
                f"A Spark session is running on {running.master}, not {master}. Stop it, or leave master out."
            )
        yield running
        return
    with tempfile.TemporaryDirectory() as folder:
        context = _start(master)
        try:
            if is_local(context.master or ""):
                context.setLogLevel("FATAL")  # failures reach the user as one line
            elif not under_spark_submit():
                archive = Path(folder, "ddimm_spark.zip")
                archive.write_bytes(package.zipped())
                context.addPyFile(str(archive))
            yield context
        finally:
            context.stop()


def launch_java(master: str | None) -> None:
    """Start Java with quiet logging, unless it runs already."""
    if not under_spark_submit() and not has_java():
        raise InputError(NO_JAVA)
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    launch = SparkConf(loadDefaults=False).set("spark.ui.showConsoleProgress", "false")
    if (logging := PACKAGE / "engines" / "log4j2.properties").is_file():
        launch.set("spark.driver.defaultJavaOptions", f"-Dlog4j2.configurationFile={logging.as_uri()}")
    if master and not under_spark_submit():
        launch.setMaster(master)
    with _starting():
        SparkContext._ensure_initialized(conf=launch)


def _start(master: str | None) -> SparkContext:
    """Start a context with our defaults under the user's settings."""
    launch_java(master)
    with _starting():
        conf = SparkConf()  # what spark-submit and spark-defaults.conf say comes first
        conf.setMaster(master or conf.get("spark.master") or "local[*]")
        local = is_local(conf.get("spark.master") or "")
        for key, value in (_DEFAULTS | (_ON_ONE_MACHINE if local else {})).items():
            conf.setIfMissing(key, value)
        if local:
            conf.setIfMissing("spark.executorEnv.PYTHONPATH", str(PACKAGE.parent))
        return SparkContext(conf=conf)


@contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reason = next((line for line in str(error).splitlines() if "Exception" in line), first_line(error))
        raise DDIMMError(
            f"Spark did not start: {reason.lstrip(': ')[:200]}. Check --master, and that Java is 17 or 21."
        ) from error


class JavaStderr(io.TextIOBase):
    """A stream to Java's standard error, since spark-submit merges Python's into standard output."""

    def write(self, text: str) -> int:
        SparkContext._ensure_initialized()
        jvm: Any = SparkContext._jvm
        try:
            getattr(jvm.java.lang.System.err, "print")(text)  # noqa: B009
        except import_module("py4j.protocol").Py4JError:
            os.write(2, text.encode())
        return len(text)
