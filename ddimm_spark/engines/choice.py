"""Choosing an engine and starting it. Spark is imported only when it is wanted."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from ddimm_spark.engines.base import Engine
from ddimm_spark.engines.java import under_spark_submit
from ddimm_spark.engines.local import LocalEngine
from ddimm_spark.engines.progress import Progress
from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.opening import is_path


def is_spark_frame(data: Any) -> bool:
    return any(
        kind.__module__.startswith("pyspark.sql") and kind.__name__ == "DataFrame" for kind in type(data).__mro__
    )


def wants_spark(options: Options, data: Any = None) -> bool:
    """`data` is None for stored runs. A table in memory stays in process, unless Spark is asked for."""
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
    """None for classic Spark. A DataFrame can be read only by its own session."""
    if is_spark_frame(data):
        return data.sparkSession if ".connect." in type(data).__module__ else None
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


def frame_source() -> Any:
    """The class that reads a Spark DataFrame."""
    return _spark("frames").FrameSource


def _spark(module: str) -> Any:
    return import_module(f"ddimm_spark.engines.spark.{module}")
