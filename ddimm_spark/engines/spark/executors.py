"""Checking a cluster's executors before the heavy work."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from ddimm_spark.errors import InputError
from ddimm_spark.version import __version__

_PACKAGES = ("numpy", "scipy", "pyarrow", "pandas", "formulaic", "threadpoolctl", "ddimm_spark")
SHIP_AN_ENVIRONMENT = (
    "Install what is needed on the cluster, or ship an environment with --archives (make dist builds one)."
)


def is_local(master: str) -> bool:
    return re.fullmatch(r"local(\[.*\])?", master) is not None


def probe(executor_cores: str | None) -> Callable[[Any], str]:
    """Make a function that reports on an executor. It is sent by value, and must run where the package is absent."""
    packages = _PACKAGES
    cores = int(executor_cores or 0)

    def look(_: Any) -> str:
        versions: dict[str, str | None] = {}
        for name in packages:
            try:
                versions[name] = import_module(name).__version__
            except ImportError:
                versions[name] = None
        memory = 0
        if None not in versions.values() and versions["ddimm_spark"] == __version__:
            cpus = import_module("pyspark").TaskContext.get().cpus()
            memory = int(import_module("ddimm_spark.engines.machine").memory_of_a_core(cores) * cpus)
        return json.dumps([versions, memory])

    return look


def check(reports: Sequence[str], how_to_send: str) -> int:
    """Refuse executors that cannot run the package, and give the least memory that a task has."""
    executors = [json.loads(report) for report in reports]
    for versions, _ in executors:
        if absent := [name for name in _PACKAGES[:-1] if versions[name] is None]:
            raise InputError(f"The executors' Python lacks {', '.join(absent)}. {SHIP_AN_ENVIRONMENT}")
        if versions["numpy"].startswith("1."):
            raise InputError(
                f"The executors have NumPy {versions['numpy']}, and need 2.0 or later. {SHIP_AN_ENVIRONMENT}"
            )
        if (theirs := versions["ddimm_spark"]) != __version__:
            has = f"ddimm_spark {theirs}, not {__version__}" if theirs else "no ddimm_spark"
            raise InputError(f"The executors have {has}. {how_to_send}")
    return min(memory for _, memory in executors)
