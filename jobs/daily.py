"""spark-submit jobs/daily.py STEP DAY SETTINGS [ATTEMPT]: one step of the Airflow DAG, in terms of the `ddimm` command.

Under `runs`, days/DAY holds a day's own fit and totals/DAY the combination of all days up to it. A step that succeeds
writes ATTEMPT to done/DAY/STEP, as a receipt for Airflow.
"""

import json
import sys
from typing import Any

import ddimm_spark as ddimm
from ddimm_spark.cli import main
from ddimm_spark.engines.spark.context import spark_context
from ddimm_spark.runs.store import runs_in
from ddimm_spark.sources.location import Location


def run(step: str, day: str, settings: dict[str, Any]) -> int:
    days, total = f"{settings['runs']}/days", f"{settings['runs']}/totals/{day}"
    finished = runs_in(days)
    if step == "fit":
        # Any other day will do as the pattern, since all share one encoding.
        like = [f"--like={days}/{other}" for other in finished if other != day][:1]
        data = settings["data"].replace("{day}", day)
        return main(["fit", data, "--config", settings["config"], *like, "--diagnostics", "--out", f"{days}/{day}"])
    if step == "combine":
        history = [other for other in finished if other <= day][-settings.get("window", len(finished)) :]
        return main(["combine", *(f"{days}/{other}" for other in history), "--out", total])
    if step == "report":
        return main(["report", f"{days}/{day}"]) or main(["report", total])
    result = ddimm.load(total)
    faults = [warning for warning in result.warnings if "Too few subjects" in warning or "too small" in warning]
    weighted = result.to_dict()["combine"] != "average"  # an average does not need the days to agree
    if weighted and result.fit_test is not None and result.fit_test.p_value < settings.get("least_p_value", 0.001):
        faults.append(f"the fit test has p = {result.fit_test.p_value:.2g}, so the days disagree.")
    sys.stderr.writelines(f"ddimm: bad fit in {total}: {fault}\n" for fault in faults)
    return 1 if faults else 0


def submitted(step: str, day: str, settings: str, attempt: str = "") -> int:
    given = json.loads(settings)
    with spark_context(None):  # YARN fails an application that never starts Spark, or starts it twice
        status = run(step, day, given)
    if status == 0:
        receipts = Location.of(given["runs"]) / "done" / day
        receipts.system.create_dir(receipts.path)
        (receipts / step).write_text(attempt)
    return status


if __name__ == "__main__":
    sys.exit(submitted(*sys.argv[1:]))
