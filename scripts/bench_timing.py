"""Timing the benchmark's cases, and printing a row for each."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import psutil

import ddimm_spark as ddimm

_SECONDS_A_TURN = 4


class Seconds(NamedTuple):
    """A busy host takes cores away from long jobs more than from short ones, which only the clock shows."""

    clock: float
    cpu: float  # of this process, on all its threads

    def over(self, other: "Seconds", what: str) -> str:
        return f"{self.clock / other.clock:.1f} times {what} ({self.cpu / other.cpu:.1f} in CPU time)"


def timed(case: Callable[[], Any]) -> Seconds:
    clock, cpu = time.perf_counter(), time.process_time()
    case()
    return Seconds(time.perf_counter() - clock, time.process_time() - cpu)


def best(cases: Mapping[str, Callable[[], Any]], turns: int = 3) -> dict[str, Seconds]:
    """Within its turn a short case runs again and again, so that it is warm: fresh memory can treble a read's time."""
    times: dict[str, list[Seconds]] = {name: [] for name in cases}
    for name, case in list(cases.items()) * turns:
        end = time.perf_counter() + _SECONDS_A_TURN
        while time.perf_counter() < end:
            times[name].append(timed(case))
    return {name: Seconds(*np.min(taken, axis=0)) for name, taken in times.items()}


def show(name: str, seconds: float, remark: str = "") -> None:
    print(f"| {name} | {seconds:.2f} | {remark} |", flush=True)


def against(name: str, peer: Callable[[], tuple[Any, Any]], ours: Mapping[str, Callable[[], ddimm.Result]]) -> None:
    """Ours is timed before and after the peer. The estimates must agree within a few standard errors."""
    before, start = best(ours, 2), time.perf_counter()
    estimates, errors = map(np.array, peer())
    seconds, after = time.perf_counter() - start, best(ours, 1)
    result = next(iter(ours.values()))()
    gap = np.max(np.abs(estimates - result.params) / np.maximum(errors, result.bse))
    if gap > 3:
        raise SystemExit(f"{name} gives {estimates}, and ddimm {result.params.to_numpy()}.")
    show(name, seconds, f"estimates within {gap:.2f} standard errors; the intercept's is {errors[0]:.3g}")
    for case in ours:
        taken = min(before[case].clock, after[case].clock)
        show(case, taken, f"{seconds / taken:.1f} times as fast; the intercept's error is {result.bse.iloc[0]:.3g}")


def command(name: str, *words: str, verb: str = "fit") -> float:
    """A whole command, with the peak resident memory of the driver and of the largest other process."""
    peaks: dict[int, int] = {}
    with tempfile.TemporaryFile() as out:
        start = time.perf_counter()
        process = psutil.Popen(["ddimm", verb, *words, "--subject=id", "--json", "--no-progress"], stdout=out)
        while process.poll() is None:
            with suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        out.seek(0)
        result = json.load(out)
    memory = f"driver {peaks.pop(process.pid) / 1e9:.2f} GB"
    if peaks:
        memory += f", others at most {max(peaks.values()) / 1e9:.2f} GB"
    cuts = f"J = {result['n_blocks']}, K = {result['n_groups']}; " if verb == "fit" else ""
    show(name, seconds, cuts + memory)
    return seconds


@contextmanager
def connect_server() -> Iterator[str]:
    """On loopback, with Spark's default settings."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = ["spark-submit", "--master=local[2]", "--class=org.apache.spark.sql.connect.service.SparkConnectServer"]
    for setting in ("connect.grpc.binding.address=127.0.0.1", f"connect.grpc.binding.port={port}", "ui.enabled=false"):
        words.append(f"--conf=spark.{setting}")
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    server = subprocess.Popen([*words, "spark-internal"], env=environment, stderr=subprocess.DEVNULL)
    try:
        while server.poll() is None and not _listens(port):
            time.sleep(0.5)
        yield f"sc://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
