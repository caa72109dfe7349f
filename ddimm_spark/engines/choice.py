"""Choosing an engine and starting it. Spark is imported only when it is wanted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ddimm_spark.engines.base import Engine, memory_here
from ddimm_spark.engines.java import has_java, under_spark_submit
from ddimm_spark.engines.local import LocalEngine
from ddimm_spark.engines.progress import Progress
from ddimm_spark.errors import InputError


def is_spark_frame(data: Any) -> bool:
    return any(
        kind.__module__.startswith("pyspark.sql") and kind.__name__ == "DataFrame" for kind in type(data).__mro__
    )


def wants_spark(engine: str, master: str | None, data: Any = None, n_bytes: int = 0) -> bool:
    if engine == "local" and master:
        raise InputError("--master has no meaning with --engine local. Remove one of them.")
    if engine != "auto":
        return engine == "spark"
    too_large = n_bytes > memory_here() // 2 and has_java()
    return under_spark_submit() or bool(master) or is_spark_frame(data) or too_large


@contextmanager
def start(spark: bool, master: str | None, workers: int | None, progress: bool) -> Iterator[Engine]:
    if not spark:
        yield LocalEngine(workers, Progress(progress))
        return
    if workers is not None:
        raise InputError(f"--workers is for the local engine. With Spark use --master 'local[{workers}]'.")
    from ddimm_spark.engines.session import spark_context  # noqa: PLC0415 - this finds pyspark, so it comes first
    from ddimm_spark.engines.spark import SparkEngine  # noqa: PLC0415

    with spark_context(master) as context:
        yield SparkEngine(context, Progress(progress))


def frame_source() -> Any:
    """The class that reads a Spark DataFrame."""
    from ddimm_spark.engines.spark_frame import FrameSource  # noqa: PLC0415

    return FrameSource
