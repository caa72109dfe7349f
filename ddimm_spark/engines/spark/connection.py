"""Reaching a Spark Connect server, and sending it the package."""

from __future__ import annotations

import atexit
import hashlib
import os
import socket
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from urllib.request import proxy_bypass
from weakref import WeakKeyDictionary

import pyarrow as pa
from pyspark.errors import PySparkException

from ddimm_spark.engines.spark import executors, package
from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.errors import InputError, first_line, without_secrets

_DEFAULT_PORT = 15002
_SECONDS_TO_CONNECT = 20
_PROXIES = ("grpc_proxy", "https_proxy", "http_proxy")
_ROWS_TO_PROBE = 4096  # so that every task of the server's default parallelism gets some


class Server(NamedTuple):
    workers: int
    memory_per_worker: int
    on_one_machine: bool


_own: dict[str, Any] = {}  # by URL. A session has its own Python workers, so a second fit starts warm.
_servers: WeakKeyDictionary[Any, Server] = WeakKeyDictionary()


def session_at(url: str) -> Any:
    """Open a session of our own, which leaves the caller's default one as it is. It ends with the process."""
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # with it, classic Spark cannot start in this process later
    try:
        sessions = import_module("pyspark.sql.connect.session").SparkSession
    except ImportError as error:
        raise InputError(
            f"Spark Connect needs more packages: pip install 'ddimm-spark[connect]'. ({first_line(error)})"
        ) from None
    if not url.startswith("sc://"):  # SPARK_REMOTE may ask pyspark to start a server
        return import_module("pyspark.sql").SparkSession.builder.remote(url).getOrCreate()
    _check_listening(url)
    if url not in _own or not _is_alive(_own[url]):
        with plain_errors():
            _own[url] = sessions(url)
        atexit.register(_stop, _own[url])
    return _own[url]


def _check_listening(url: str) -> None:
    """Refuse an address where nothing listens, since the client would try again for ten minutes in silence."""
    try:
        address = urlsplit(without_secrets(url))
        by_proxy = any(name in os.environ for name in _PROXIES) and not proxy_bypass(address.hostname or "")
        if not by_proxy:
            socket.create_connection((address.hostname, address.port or _DEFAULT_PORT), _SECONDS_TO_CONNECT).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Spark Connect server answers at {without_secrets(url)} ({first_line(error)}). Check --master and "
            "SPARK_REMOTE, or use --engine local."
        ) from None


def _is_alive(session: Any) -> bool:
    """Say whether a session still answers. The server may have restarted, or ended it when it was idle."""
    with suppress(PySparkException):
        return bool(session.version)
    return False


def _stop(session: Any) -> None:
    """Stop a session without retries, which would hold up the exit for ten minutes if the server has gone."""
    if hasattr(session.client, "set_retry_policies"):  # since Spark 4
        session.client.set_retry_policies([])
    session.stop()


def prepared(session: Any) -> Server:
    """Send the package and check the executors, once for each session."""
    if session not in _servers:
        _send_package(session)
        look = executors.probe(_setting(session, "spark.executor.cores"))

        def report(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            yield pa.record_batch([pa.array([look(list(batches))])], names=["report"])

        with plain_errors():
            reports = [
                row.report for row in session.range(_ROWS_TO_PROBE).mapInArrow(report, "report string").collect()
            ]
        memory = executors.check(reports, "Install this version of ddimm-spark on the cluster.")
        _servers[session] = Server(len(reports), memory, executors.is_local(_setting(session, "spark.master") or ""))
    return _servers[session]


def _send_package(session: Any) -> None:
    """Send the package. A server that refuses it may have it installed, which the check of the executors tells."""
    content = package.zipped()
    with tempfile.TemporaryDirectory() as folder, suppress(PySparkException, import_module("grpc").RpcError):
        path = Path(folder, f"ddimm_spark-{hashlib.sha256(content).hexdigest()[:16]}.zip")
        path.write_bytes(content)
        try:
            session.addArtifacts(str(path), pyfile=True)
        finally:
            if str(path) in sys.path:  # pyspark puts it there
                sys.path.remove(str(path))


def _setting(session: Any, name: str) -> str | None:
    """Read one of Spark's settings, if the platform shows it. Managed platforms hide most of them."""
    with suppress(PySparkException):
        return session.conf.get(name, None)
    return None
