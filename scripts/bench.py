"""Time the package beside the cost of reading and beside its peers: python scripts/bench.py [PART ...].

Each ratio compares times from this one run. Cases that are compared take turns, and each keeps its best time.
Options are the defaults, but for the model's own.
"""

import logging
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import bench_peers
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
from bench_data import RECORDS, path
from bench_timing import Seconds, against, best, command, connect_server, show, timed

import ddimm_spark as ddimm

PANEL = "y ~ " + " + ".join(f"x{k}" for k in range(1, 9)) + " | id + year"
SETTING_I = "y ~ x1 + x2"
AR1: dict[str, Any] = {"time": "t", "correlation": "ar1"}
LOGISTIC: dict[str, Any] = {"family": "binomial"}
OF_SETTING_I = ["--formula", SETTING_I, "--time=t", "--correlation=ar1"]


def fit(name: str, formula: str = SETTING_I, **options: Any) -> Callable[[], ddimm.Result]:
    return partial(ddimm.fit, formula, path(name), subject="id", progress=False, **options)


def beside_the_read(name: str, columns: list[str] | None, cases: dict[str, Callable[[], Any]]) -> dict[str, Seconds]:
    reading = f"pyarrow reads {name}"
    times = best({reading: partial(pq.read_table, path(name), columns=columns), **cases})
    for case, seconds in times.items():
        show(case, seconds.clock, "" if case == reading else seconds.over(times[reading], "the read"))
    return times


def setting_one() -> None:
    kinds = ("setting-1", "text-ids", "missing", "shuffled", "uneven", "missing-and-uneven")
    cases = {name: fit(name, **AR1) for name in kinds}
    cases["category"] = fit("category", f"{SETTING_I} + arm", **AR1)
    cases |= {"logistic": fit("logistic", **LOGISTIC), "logistic, AR(1)": fit("logistic", **LOGISTIC, **AR1)}
    times = beside_the_read("setting-1", None, cases)
    for name in ("text-ids", "category", "missing", "shuffled", "uneven", "missing-and-uneven"):
        show(name, times[name].clock, times[name].over(times["setting-1"], "the clean case"))


def records() -> None:
    cases: dict[str, Callable[[], Any]] = {
        "Gaussian": fit("records", f"y ~ {RECORDS}"),
        "logistic": fit("records", f"event ~ {RECORDS}", **LOGISTIC),
        "logistic, exchangeable": fit("records", f"event ~ {RECORDS}", **LOGISTIC, correlation="exchangeable"),
        "logistic, a tenth": fit("tenth-of-records", f"event ~ {RECORDS}", **LOGISTIC),
    }
    times = beside_the_read("records", ["id", "event", *RECORDS.split(" + ")], cases)
    show("ten times N", times["logistic"].clock, times["logistic"].over(times["logistic, a tenth"], "the time"))


def sites() -> None:
    times = best({name: fit(name, "y ~ x + site", **LOGISTIC) for name in ("50-sites", "500-sites")})
    show("50 sites", times["50-sites"].clock)
    show("500 sites", times["500-sites"].clock, times["500-sites"].over(times["50-sites"], "the time"))


def wearables() -> None:
    """Whole commands."""

    def wear(label: str, name: str, *flags: str, formula: str = "wear ~ age + sex") -> float:
        words = ["--wide=wear=MIN{minute}", "--time=minute", "--family=binomial", "--formula", formula, *flags]
        return command(label, f"{path(name)}/wear.csv", *words, f"--covariates={path(name)}/people.csv")

    read = best({"": partial(arrow_csv.read_csv, f"{path('wearables')}/wear.csv")})[""].clock
    show("pyarrow reads wearables", read)
    constant = min(wear("constant", "wearables") for _ in range(2))
    curved = min(wear("curves", "wearables", "--curves=1 + age + sex") for _ in range(2))
    show("constant", constant, f"{constant / read:.1f} times the read")
    show("curves", curved, f"{curved / read:.1f} times the read")
    tenth = wear("curves, a tenth", "tenth-of-wearables", "--curves=1 + age + sex")
    show("ten times N", curved, f"{curved / tenth:.1f} times the time")
    wear("72 terms, a tenth", "tenth-of-wearables", formula="wear ~ bs(minute, df=23) * (age + sex)")


def peers() -> None:
    for name, family in (("setting-1", "gaussian"), ("logistic", "binomial")):
        peer = partial(bench_peers.statsmodels_gee, path(name), family)
        against(f"statsmodels GEE, {family}", peer, {"ddimm": fit(name, family=family, **AR1)})
    against("pyfixest", partial(bench_peers.pyfixest_clustered, path("setting-1")), {"ddimm": fit("setting-1", **AR1)})


def glum() -> None:
    for name, formula, family in (
        ("logistic", SETTING_I, "binomial"),
        ("records", f"y ~ {RECORDS}", "gaussian"),
        ("records", f"event ~ {RECORDS}", "binomial"),
    ):
        peer = partial(bench_peers.glum_clustered, path(name), formula, family)
        against(f"glum, {name}, {family}", peer, {"ddimm": fit(name, formula, family=family)})


def maps() -> None:
    formula = "y ~ sick + age + male"
    ours = best({"": partial(ddimm.fit_map, formula, path("vertices"), subject="id", progress=False)}, 2)[""].clock
    peer = timed(partial(bench_peers.nilearn_permuted, path("vertices"))).clock
    show("nilearn's permuted_ols", peer)
    show("1,000 subjects by 20,000 vertices", ours, f"{peer / ours:.1f} times as fast")
    command("200 subjects by 200,000 columns", path("very-wide"), "--formula", formula, verb="map")


def tfce() -> None:
    options = {"subject": "id", "images": "y=path", "tfce": True, "draws": 199, "progress": False}
    few = partial(ddimm.fit_map, "y ~ sick + age + male", f"{path('few-scans')}/scans.csv", **options)
    ours = best({"": few}, 2)[""].clock
    peer = timed(partial(bench_peers.nilearn_tfce, path("few-scans"))).clock
    show("nilearn's TFCE", peer)
    show("60 scans of 40 × 48 × 40, with 199 draws", ours, f"{peer / ours:.1f} times as fast")
    words = ["--formula=y ~ sick + age + male", "--images=y=path", "--tfce"]
    command("TFCE of 1,000 scans of 200,000 voxels", f"{path('scans')}/scans.csv", *words, verb="map")


def survival() -> None:
    covariates = [f"x{k}" for k in range(1, 10)]
    terms = ["drug", "months", *covariates]
    ours = fit("tenth-of-cohort", f"Surv(months, died) ~ {' + '.join(terms)}", interval=1)
    against("glum, by months", partial(bench_peers.glum_by_months, path("tenth-of-cohort"), terms), {"ddimm": ours})
    words = ["--formula=Surv(months, died) ~ drug * ns(months, df=4)", "--interval=1", "--dropout=drug + x1"]
    words += [f"--propensity=drug ~ {' + '.join(covariates)}", "--margins=drug", "--at=months=12,60,120"]
    command("a million people, with both weights and risks", path("cohort"), *words)
    command("the same on Spark", path("cohort"), *words, "--master=local[2]")


def panels() -> None:
    beside_the_read("panel", None, {"two-way fixed effects": fit("panel", PANEL)})
    against("pyfixest", partial(bench_peers.pyfixest_clustered, path("panel"), PANEL), {"ddimm": fit("panel", PANEL)})


def fixest() -> None:
    """R's fixest has its data in memory, and we read ours."""
    for name, formula in (("setting-1", SETTING_I), ("panel", PANEL)):
        ours = fit(name, formula)
        if (peer := bench_peers.r_fixest(path(name), formula)) is None:
            print("There is no R with fixest and arrow here.")
            return
        result = ours()
        if ((result.params - peer[1]).abs() > 1e-4 * result.bse).any():
            raise SystemExit(f"fixest gives {peer[1]}, and ddimm {result.params.to_numpy()}.")
        taken = best({"": ours}, 2)[""].clock
        show(f"fixest, {name}", peer[0])
        show("ddimm", taken, f"{peer[0] / taken:.1f} times as fast")


def spark() -> None:
    from pyspark.sql import SparkSession

    from ddimm_spark.engines.spark.context import spark_context

    start = time.perf_counter()
    with spark_context("local[2]"):
        fit("small", engine="spark", blocks=2, groups=2, **AR1)()
        show("Spark starts and runs a first small job", time.perf_counter() - start)
        read = SparkSession.builder.getOrCreate().read.parquet
        bench_peers.mllib_glm(read(path("tenth-of-n")))
        on_spark = partial(fit, "setting-1", engine="spark", **AR1)
        cases = {"Spark": on_spark(), "Spark, stored groups": on_spark(groups="files")}
        against("MLlib GLM, warm", partial(bench_peers.mllib_glm, read(path("setting-1"))), cases)
        others: dict[str, Callable[[], Any]] = {
            "Spark, logistic": fit("logistic", engine="spark", **LOGISTIC),
            "Spark, records, logistic": fit("records", f"event ~ {RECORDS}", engine="spark", **LOGISTIC),
        }
        for name, seconds in best(others, 2).items():
            show(name, seconds.clock)


def frames() -> None:
    """Half of Setting I's subjects, chosen by a filter, with a computed column."""
    from pyspark.sql import SparkSession

    from ddimm_spark.engines.spark.context import spark_context

    with spark_context("local[2]"):
        read = SparkSession.builder.getOrCreate().read.parquet
        bench_peers.mllib_glm(read(path("tenth-of-n")))
        for name, family, options in (("setting-1", "gaussian", AR1), ("logistic", "binomial", {})):
            frame = read(path(name)).where("id % 2 = 0").selectExpr("id", "t", "y", "x1", "x2 * 2 + 1 AS x2")
            ours = partial(ddimm.fit, SETTING_I, frame, subject="id", family=family, progress=False, **options)
            against(f"MLlib GLM, {family}", partial(bench_peers.mllib_glm, frame, family), {"a DataFrame": ours})


def connect() -> None:
    from ddimm_spark.engines.spark.context import spark_context

    with spark_context("local[2]"), connect_server() as url:
        cases = {"classic": fit("setting-1", engine="spark", **AR1), "Connect": fit("setting-1", master=url, **AR1)}
        times = best(cases, 6)  # a new server takes some ten jobs to warm up
    on_connect, on_classic = times["Connect"].clock, times["classic"].clock
    show("Spark Connect, warm", on_connect, f"{on_connect / on_classic:.1f} times classic Spark's {on_classic:.2f}")


def small() -> None:
    run = partial(subprocess.run, check=True, capture_output=True)
    cases: dict[str, Callable[[], Any]] = {
        "importing pandas, pyarrow and formulaic": partial(
            run, [sys.executable, "-c", "import pandas, pyarrow.parquet, formulaic"]
        ),
        "ddimm fit on 2,000 rows": partial(run, ["ddimm", "fit", path("small"), "--subject=id", *OF_SETTING_I]),
        "ddimm --help": partial(run, ["ddimm", "--help"]),
        "pairwise AR(1), N = 5,000, M = 200, J = 5": fit("pairwise", model="pairwise", blocks=5, **AR1),
    }
    for name, seconds in best(cases, 1).items():
        show(name, seconds.clock)


def cells() -> None:
    """Find what one more cell costs, from the same data in 20 cells and in 200."""
    for family, name in (("gaussian", "for-cells"), ("binomial", "logistic-for-cells")):
        for correlation in ("independence", "ar1"):
            cut = partial(fit, name, family=family, time="t", correlation=correlation, blocks=10, refine=0)
            cases = {"few": cut(groups=2, workers=1), "many": cut(groups=20, workers=1), "threads": cut(groups=20)}
            few, many, threads = (seconds.clock for seconds in best(cases, 1).values())
            remark = f"{1000 * (many - few) / 180:.1f} ms for one more; {threads:.2f} s with all the workers"
            show(f"200 cells, {family}, {correlation}", many, remark)


def growth() -> None:
    cases = {"N": fit("tenth-of-n", **AR1), "M": fit("tenth-of-m", **AR1), "K": fit("setting-1", groups=2, **AR1)}
    times = best(cases | {"whole": fit("setting-1", **AR1), "many": fit("setting-1", groups=20, **AR1)}, 1)
    for name, larger in (("N", "whole"), ("M", "whole"), ("K", "many")):
        show(f"ten times {name}, in process", times[larger].clock, times[larger].over(times[name], "the time"))
    many_terms = "y ~ " + " + ".join(f"x{at}" for at in range(1, 50))
    command("p = 50, N = 5,000, M = 450", path("many-terms"), *OF_SETTING_I, "--formula", many_terms)
    command("N = 5 million, M = 10", path("short"), *OF_SETTING_I)


def scale() -> None:
    on_spark = [*OF_SETTING_I, "--master=local[2]"]
    base = command("Setting I on Spark, the whole command", path("setting-1"), *on_spark)
    command("Setting II on Spark", path("setting-2"), *on_spark, "--blocks=12", "--groups=2")
    tenfold = command("ten times Setting I on Spark", path("ten-times"), *on_spark)
    show("ten times N, on Spark", tenfold, f"{tenfold / base:.1f} times the time")
    # Huber's equations need every response in every step, so these 5.4 GB go through the disk.
    command("ten times Setting I in process, Huber", path("ten-times"), "--formula", SETTING_I, "--model=huber")


PARTS = {
    part.__name__: part
    for part in (
        setting_one,
        records,
        sites,
        wearables,
        peers,
        fixest,
        glum,
        maps,
        tfce,
        survival,
        panels,
        spark,
        frames,
        connect,
        small,
        cells,
        growth,
        scale,
    )
}

if __name__ == "__main__":
    logging.getLogger("ddimm_spark").disabled = True
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        raise SystemExit(f"There is no part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    print("| case | seconds | |\n| --- | --- | --- |")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
