"""Time the package beside the cost of reading and beside its peers: python scripts/bench.py [PART ...].

Each ratio compares times from this one run. Cases that are compared take turns, and each keeps its best time.
"""

import json
import logging
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

import bench_peers
import numpy as np
import psutil
import pyarrow.parquet as pq
from bench_data import path

import ddimm_spark as ddimm

OPTIONS: dict[str, Any] = {"subject": "id", "time": "t", "blocks": 6, "groups": 1, "correlation": "ar1"}


def fit(name: str, formula: str = "y ~ x1 + x2", **options: Any) -> Callable[[], ddimm.Result]:
    return partial(ddimm.fit, formula, path(name), **OPTIONS | {"engine": "local", "progress": False} | options)


def best(cases: Mapping[str, Callable[[], Any]], turns: int = 3) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in cases}
    for name, case in list(cases.items()) * turns:
        start = time.perf_counter()
        case()
        times[name].append(time.perf_counter() - start)
    return {name: min(taken) for name, taken in times.items()}


def show(name: str, seconds: float, remark: str = "") -> None:
    print(f"| {name} | {seconds:.2f} | {remark} |", flush=True)


def against(name: str, peer: Callable[[], tuple[Any, Any]], ours: Mapping[str, Callable[[], ddimm.Result]]) -> None:
    """Ours is timed before and after the peer. The estimates must agree within the larger standard error."""
    before, start = best(ours, 2), time.perf_counter()
    estimates, errors = map(np.array, peer())
    seconds, after = time.perf_counter() - start, best(ours, 2)
    result = next(iter(ours.values()))()
    gap = np.max(np.abs(estimates - result.params) / np.maximum(errors, result.bse))
    if gap > 3:
        raise SystemExit(f"{name} gives {estimates}, and ddimm {result.params.to_numpy()}.")
    show(name, seconds, f"estimates within {gap:.2f} standard errors; errors x 1,000: {(1000 * errors).round(2)}")
    for case in ours:
        taken = min(before[case], after[case])
        show(
            case,
            taken,
            f"{seconds / taken:.1f} times as fast; errors x 1,000: {(1000 * result.bse.to_numpy()).round(2)}",
        )


def reading() -> None:
    cases: dict[str, Callable[[], Any]] = {"pyarrow reads Setting I": partial(pq.read_table, path("setting-1"))}
    cases |= {name: fit(name) for name in ("setting-1", "missing", "uneven", "shuffled", "text-ids")}
    times = best(cases | {"category": fit("category", "y ~ x1 + x2 + arm")})
    show("pyarrow reads Setting I", read := times.pop("pyarrow reads Setting I"))
    show("Setting I", clean := times.pop("setting-1"), f"{clean / read:.1f} times the read")
    for name, seconds in times.items():
        show(name, seconds, f"{seconds / clean:.1f} times the clean case")


def peers() -> None:
    if find_spec("statsmodels"):
        for name, family in (("setting-1", "gaussian"), ("logistic", "binomial")):
            peer = partial(bench_peers.statsmodels_gee, path(name), family)
            against(f"statsmodels GEE, {family}", peer, {f"ddimm, {family}": fit(name, family=family)})
    if find_spec("pyfixest"):
        against(
            "pyfixest, clustered",
            partial(bench_peers.pyfixest_clustered, path("setting-1")),
            {"ddimm": fit("setting-1")},
        )


def spark() -> None:
    from ddimm_spark.engines.spark.context import spark_context

    start = time.perf_counter()
    with spark_context("local[2]"):
        fit("small", engine="spark", blocks=2, groups=2)()
        show("Spark starts and runs a first small job", time.perf_counter() - start)
        bench_peers.mllib_glm(path("tenth-of-n"))
        cases = {
            f"Spark, {name} groups": fit("setting-1", engine="spark", groups=k)
            for name, k in (("hashed", 4), ("stored", "files"))
        }
        against("MLlib GLM, warm", partial(bench_peers.mllib_glm, path("setting-1")), cases)


def command(name: str, data: str, flags: str, formula: str = "y ~ x1 + x2") -> float:
    """A whole command, with the peak resident memory of the driver and of the largest other process."""
    words = [
        "fit",
        path(data),
        "--formula",
        formula,
        *(f"--{k}={v}" for k, v in OPTIONS.items()),
        *shlex.split(flags),
        "--json",
    ]
    peaks: dict[int, int] = {}
    with tempfile.TemporaryFile() as out:
        start, process = time.perf_counter(), psutil.Popen(["ddimm", *words, "--no-progress"], stdout=out)
        while process.poll() is None:
            with suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
            time.sleep(0.2)
        seconds = time.perf_counter() - start
        out.seek(0)
        result = json.load(out)
    errors = [round(1000 * row["std_error"], 3) for row in result["coefficients"][:2]]
    memory = (
        f"driver {peaks.pop(process.pid) / 1e9:.2f} GB"
        + f", others at most {max(peaks.values(), default=0) / 1e9:.2f} GB" * bool(peaks)
    )
    show(name, seconds, f"J = {result['n_blocks']}, K = {result['n_groups']}; {memory}; errors x 1,000: {errors}")
    return seconds


def small() -> None:
    words = ["ddimm", "fit", path("small"), "--formula=y ~ x1 + x2", "--subject=id", "--time=t", "--correlation=ar1"]
    run = partial(subprocess.run, check=True, capture_output=True)
    cases = {
        "python -c 'import pandas, pyarrow.parquet, formulaic'": partial(
            run, [sys.executable, "-c", "import pandas, pyarrow.parquet, formulaic"]
        ),
        "ddimm fit on 2,000 rows": partial(run, words),
        "ddimm --help": partial(run, ["ddimm", "--help"]),
        "pairwise AR(1), N = 5,000, M = 200, J = 5": fit("pairwise", model="pairwise", blocks=5),
    }
    for name, seconds in best(cases, 5).items():  # type: ignore[arg-type]
        show(name, seconds)


def growth() -> None:
    cases = {"N": fit("tenth-of-n"), "M": fit("tenth-of-m"), "K": fit("setting-1", groups=2)}
    times = best(cases | {"whole": fit("setting-1"), "many": fit("setting-1", groups=20)})
    for name, larger in (("N", "whole"), ("M", "whole"), ("K", "many")):
        show(f"ten times {name}, in process", times[larger], f"{times[larger] / times[name]:.1f} times the time")
    command(
        "p = 50, N = 5,000, M = 450", "many-terms", "--blocks=3", "y ~ " + " + ".join(f"x{at}" for at in range(1, 50))
    )
    command("N = 5 million, M = 10", "short", "--blocks=auto --groups=auto")


def scale() -> None:
    on_spark = "--master=local[2]"
    base = command("Setting I on Spark, the whole command", "setting-1", on_spark)
    command("Setting II on Spark", "setting-2", f"{on_spark} --blocks=12 --groups=2")
    tenfold = command("ten times Setting I on Spark", "ten-times", f"{on_spark} --groups=auto")
    show("ten times N, on Spark", tenfold, f"{tenfold / base:.1f} times the time")


PARTS = {part.__name__: part for part in (reading, peers, spark, small, growth, scale)}

if __name__ == "__main__":
    logging.getLogger("ddimm_spark").disabled = True
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        raise SystemExit(f"There is no part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    print("| case | seconds | |\n| --- | --- | --- |")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
