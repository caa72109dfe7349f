"""Checking a cluster's executors before the heavy work, and wording Spark's failures."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from py4j.protocol import Py4JError
from pyspark import SparkContext
from pyspark.errors import PySparkException

from ddimm_spark.errors import DDIMMError, InputError
from ddimm_spark.version import __version__

_PACKAGES = ("numpy", "scipy", "pyarrow", "pandas", "formulaic", "threadpoolctl", "ddimm_spark")
_MOST_CHECKS = 64
_ARCHIVE = "Ship an environment with --archives (make dist builds one), or point PYSPARK_PYTHON at one."


def is_local(master: str) -> bool:
    return re.fullmatch(r"local(\[.*\])?", master) is not None


def check_executors(context: SparkContext) -> int:
    """Refuse executors that cannot run the package. Gives the least memory that a core has."""
    packages = _PACKAGES

    def look(_: Any) -> tuple[dict[str, str | None], int]:
        # This is sent by value, and must run where the package is absent.
        versions: dict[str, str | None] = {}
        for name in packages:
            try:
                versions[name] = import_module(name).__version__
            except ImportError:
                versions[name] = None
        if None in versions.values():
            return versions, 0
        base = import_module("ddimm_spark.engines.base")
        return versions, base.memory_here() // base.cores_here()

    look.__module__ = "__main__"
    tasks = min(max(context.defaultParallelism, 2), _MOST_CHECKS)
    reports = context.parallelize(range(tasks), tasks).map(look).collect()
    for versions, _ in reports:
        if absent := [name for name in packages[:-1] if versions[name] is None]:
            raise InputError(f"The executors' Python lacks {', '.join(absent)}. {_ARCHIVE}")
        if str(versions["numpy"]).startswith("1."):
            raise InputError(f"The executors have NumPy {versions['numpy']}, and need 2.0 or later. {_ARCHIVE}")
        if (theirs := versions["ddimm_spark"]) != __version__:
            found = f"ddimm_spark {theirs}, not {__version__}" if theirs else "no ddimm_spark"
            raise InputError(f"The executors have {found}. Pass --py-files dist/ddimm_spark.zip (make dist builds it).")
    return min(memory for _, memory in reports)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Reduce a Java stack trace to its cause, in one line."""
    try:
        yield
    except (Py4JError, PySparkException) as error:
        try:
            text = str(error)
        except (Py4JError, OSError):
            text = "the Java process has ended"
        if "PYTHON_VERSION_MISMATCH" in text or "Cannot run program" in text:
            version = ".".join(map(str, sys.version_info[:2]))
            raise InputError(f"The executors need Python {version}, as the driver has. {_ARCHIVE}") from error
        causes = re.findall(r"^(?:[\w.]+\.)?(\w*(?:Error|Exception): .+)$", text, re.MULTILINE)
        in_python = [cause for cause in causes if "Error:" in cause]
        lines = [line.lstrip(": ") for line in text.strip().splitlines() if not line.startswith("An error occurred")]
        cause = (in_python or lines or ["no reason given"])[0][:300]
        remedy = "Spark's logs have the details."
        if re.search("MemoryError|exited unexpectedly|memory limit", text):
            remedy = "Use more groups or blocks, or give the executors more memory."
        raise DDIMMError(f"The Spark job failed: {cause.rstrip('.')}. {remedy}") from error
