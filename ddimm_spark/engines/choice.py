"""Choosing an engine and starting it. Spark is imported only when it is wanted."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from ddimm_spark.engines.base import Engine, tuned_for_tasks
from ddimm_spark.engines.java import has_java, under_spark_submit
from ddimm_spark.engines.local import LocalEngine
from ddimm_spark.engines.progress import Progress
from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.sizing import cell_bytes
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.hadoop import Client
from ddimm_spark.sources.location import HADOOP_SCHEMES, clients_of_the_driver
from ddimm_spark.sources.opening import is_path


def is_spark_frame(data: Any) -> bool:
    """Whether the data are a Spark DataFrame, or the source that holds one."""
    if isinstance(data, Source):
        return data.frame is not None
    return any(
        kind.__module__.startswith("pyspark.sql") and kind.__name__ == "DataFrame" for kind in type(data).__mro__
    )


def is_connect_frame(frame: Any) -> bool:
    """Whether a Spark DataFrame belongs to Spark Connect, and not to classic Spark."""
    return ".connect." in type(frame).__module__


def wants_spark(options: Options, data: Any = None) -> bool:
    """Whether the job runs on Spark. A table in memory does only if asked to, and `data` is None for runs."""
    if options.engine == "local" and options.master:
        raise InputError("--master has no meaning with --engine local. Remove one of them.")
    if options.engine != "auto":
        return options.engine == "spark"
    if options.master or is_spark_frame(data):
        return True
    if data is not None and not is_path(data):
        return False
    has_connect = "SPARK_REMOTE" in os.environ or _callers_connect_session() is not None
    return under_spark_submit() or (has_connect and options.workers is None)


@contextmanager
def start(options: Options, data: Any = None) -> Iterator[Engine]:
    """Start the engine. The driver's BLAS keeps to one thread, as idle ones spin and take the tasks' cores."""
    with _engine(options, data.frame if isinstance(data, Source) else data) as engine, tuned_for_tasks(1):
        engine.cell_bytes = cell_bytes(options.memory)
        engine.memory_per_worker = options.memory or engine.memory_per_worker
        yield engine


@contextmanager
def _engine(options: Options, data: Any) -> Iterator[Engine]:
    progress = Progress(options.progress)
    if not wants_spark(options, data):
        yield LocalEngine(options.workers, progress)
        return
    if options.workers is not None:
        raise InputError("--workers is for the local engine. Add --engine local, or leave it out.")
    with ExitStack() as resources:
        if (session := _connect_session(options.master, data)) is not None:
            yield _spark("connect").ConnectEngine(session, progress, resources)
        else:
            context = resources.enter_context(_spark("context").spark_context(options.master))  # this finds pyspark
            yield _spark("classic").ClassicEngine(context, progress, resources)


def _connect_session(master: str | None, data: Any) -> Any:
    """Give the session of Spark Connect, or None for classic Spark. A DataFrame needs its own session."""
    if is_spark_frame(data):
        return data.sparkSession if is_connect_frame(data) else None
    if master:
        return _spark("connection").session_at(master) if master.startswith("sc://") else None
    if (session := _callers_connect_session()) is not None:
        return session
    return _spark("connection").session_at(os.environ["SPARK_REMOTE"]) if "SPARK_REMOTE" in os.environ else None


def _callers_connect_session() -> Any:
    if (module := sys.modules.get("pyspark.sql.connect.session")) is not None:
        with suppress(import_module("pyspark.errors").PySparkRuntimeError):
            return module.SparkSession.active()
    return None


def frame_source(frame: Any, options: Options, resources: ExitStack) -> Source:
    return _spark("frames").FrameSource(frame, options, resources)


def read_by_spark(engine: Any, uri: str) -> Any:
    """A DataFrame of the Parquet files there."""
    return _spark("reading").parquet(engine.session, uri)


def _sparks_client(address: str) -> Client | None:
    """Give Spark's client for an address. Java is started for Hadoop's, and for others must be running."""
    pyspark = sys.modules.get("pyspark")
    if pyspark is not None and pyspark.TaskContext.get() is not None:  # on an executor
        return None
    is_running = under_spark_submit() or getattr(getattr(pyspark, "SparkContext", None), "_jvm", None) is not None
    if not is_running and not (address.startswith(HADOOP_SCHEMES) and has_java()):
        return None
    _spark("context").launch_java(None)
    return _spark("hadoop").SparksClient(address)


clients_of_the_driver.append(_sparks_client)


def _spark(module: str) -> Any:
    return import_module(f"ddimm_spark.engines.spark.{module}")
