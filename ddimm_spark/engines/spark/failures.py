"""Wording Spark's failures."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ddimm_spark.engines.spark.executors import SHIP_AN_ENVIRONMENT
from ddimm_spark.errors import DDIMMError, InputError, without_secrets

_SPARKS_PACKAGES = ("py4j", "pyspark", "grpc")  # a client may lack the first or the last
_LONGEST_CAUSE = 300


@contextmanager
def plain_errors() -> Iterator[None]:
    """Reduce a Java stack trace to its cause, in one line."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in _SPARKS_PACKAGES:
            raise
        raise _worded(_text(error)) from error


def _text(error: Exception) -> str:
    try:
        return without_secrets(str(error))
    except Exception:  # it asks Java for the message
        return "the Java process has ended"


def _worded(text: str) -> DDIMMError:
    if "PYTHON_VERSION_MISMATCH" in text or "Cannot run program" in text:
        version = ".".join(map(str, sys.version_info[:2]))
        return InputError(f"The executors need Python {version}, as the driver has. {SHIP_AN_ENVIRONMENT}")
    if "spark.driver.maxResultSize" in text:
        return InputError("The result is too large for the driver. Give predictions out=, or use fewer blocks.")
    causes = re.findall(r"^(?:[\w.]+\.)?(\w*(?:Error|Exception): .+)$", text, re.MULTILINE)
    in_python = [cause for cause in causes if "Error:" in cause]
    lines = [line.lstrip(": ") for line in text.strip().splitlines() if not line.startswith("An error occurred")]
    cause = (in_python or lines or ["no reason given"])[0][:_LONGEST_CAUSE]
    remedy = "Spark's logs have the details."
    if re.search("MemoryError|exited unexpectedly|memory limit", text):
        remedy = "Give a smaller --memory, or the executors more. If you named --groups, name more."
    if "No space left on device" in text:
        remedy = "A disk is full: make room in --scratch, TMPDIR or spark.local.dir, or name another."
    return DDIMMError(f"The Spark job failed: {cause.rstrip('.')}. {remedy}")
