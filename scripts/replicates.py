"""Running a simulation study's seeded replicates, within a time limit, and keeping them for next time."""

import argparse
import json
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ddimm_spark as ddimm

ROOT = Path(__file__).parents[1]
QUIET: dict[str, Any] = {"subject": "id", "time": "t", "workers": 1, "progress": False, "engine": "local"}
FORMULA = "y ~ x1 + x2"

Record = dict[str, Any]

logging.getLogger("ddimm_spark").addHandler(logging.NullHandler())


class Setting(NamedTuple):
    replicate: Callable[[int], Record]  # from a seed
    target: int


def record(result: ddimm.Estimates, truth: Mapping[str, float] | Iterable[float]) -> Record:
    """`truth` has the coefficients by name, or all of them in order."""
    named = truth if isinstance(truth, Mapping) else dict(zip(result.params.index, truth, strict=True))
    table, true = result.table().loc[list(named)], np.array(list(named.values()))
    fit_test = getattr(result, "fit_test", None)
    return {
        "error": (table.estimate - true).tolist(),
        "std_error": table.std_error.tolist(),
        "half_width": (table.ci_high - table.estimate).tolist(),
        "covers": ((table.ci_low <= true) & (true <= table.ci_high)).tolist(),
        "rejects": fit_test and fit_test.p_value < 0.05,
    }


def _timed(replicate: Callable[[int], Record], seed: int) -> Record:
    start = time.process_time()
    try:
        found = replicate(seed)
    except ddimm.FitError as error:
        found = {"refused": str(error)}
    return found | {"seed": seed, "seconds": time.process_time() - start}


def run(study: str, settings: Mapping[str, Setting], description: str | None) -> dict[str, list[Record]]:
    """Each setting's replicates, with seeds 0, 1, ... Unfinished settings share the time equally."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--minutes", type=float, default=float("inf"), help="stop then, and report what there is")
    parser.add_argument("--only", default="", help="add replicates only to settings whose names hold this text")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, default=ROOT / "build" / "studies", help="delete it to start afresh")
    arguments = parser.parse_args()
    arguments.keep.mkdir(parents=True, exist_ok=True)
    file, deadline = arguments.keep / f"{study}.jsonl", time.monotonic() + 60 * arguments.minutes
    done: dict[str, list[Record]] = {name: [] for name in settings}
    for name, found in map(json.loads, file.read_text().splitlines() if file.exists() else []):
        done.setdefault(name, []).append(found)
    left = {name: sorted(set(range(s.target)) - {r["seed"] for r in done[name]}) for name, s in settings.items()}
    left = {name: seeds for name, seeds in left.items() if arguments.only in name}
    running: dict[Future[Record], str] = {}
    with ProcessPoolExecutor(arguments.processes) as pool, file.open("a", buffering=1) as log:
        while True:
            while len(running) < arguments.processes and time.monotonic() < deadline and any(left.values()):
                name = min((n for n in left if left[n]), key=lambda n: sum(r["seconds"] for r in done[n]))
                running[pool.submit(_timed, settings[name].replicate, left[name].pop(0))] = name
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                done[name := running.pop(future)].append(future.result())
                log.write(json.dumps([name, future.result()]) + "\n")
    for name in settings:
        if refused := [found for found in done[name] if "refused" in found]:
            print(f"{name}: {len(refused)} of {len(done[name])} fits were refused. {refused[0]['refused']}\n")
    return {name: kept for name in settings if (kept := [found for found in done[name] if "refused" not in found])}


def column(records: Sequence[Record], *keys: str) -> Any:
    values: Any = records
    for key in keys:
        values = [value[key] for value in values]
    return np.array(values, dtype=float)


def percent_range(covers: Any) -> str:
    """The lowest and the highest coverage among the coefficients."""
    shares = 100 * covers.mean(axis=0)
    return "–".join(dict.fromkeys(f"{share:.1f}" for share in (shares.min(), shares.max())))


def monte_carlo(count: int) -> str:
    """The count, with the standard error of a coverage near 95%."""
    return f"{count:,} (±{100 * np.sqrt(0.95 * 0.05 / count):.1f})"


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
