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
    runs = Location.of(settings["runs"])
    days, total = runs / "days", str(runs / "totals" / day)
    finished = runs_in(str(days))
    if step == "fit":
        # Any other day will do as the pattern, since all share one encoding.
        like = [f"--like={days / other}" for other in finished if other != day][:1]
        data = settings["data"].replace("{day}", day)
        return main(["fit", data, "--config", settings["config"], *like, "--diagnostics", f"--out={days / day}"])
    if step == "combine":
        history = [other for other in finished if other <= day][-(settings.get("window") or len(finished)) :]
        return main(["combine", *(str(days / other) for other in history), "--out", total])
    if step == "report":
        return main(["report", str(days / day)]) or main(["report", total])
    result = ddimm.load(total)
    faults = [warning for warning in result.warnings if "Too few subjects" in warning or "too small" in warning]
    weighted = result.to_dict()["combine"] != "average"  # an average does not need the days to agree
    if weighted and result.fit_test is not None and result.fit_test.p_value < settings.get("least_p_value", 0.001):
        faults.append(f"the fit test has p = {result.fit_test.p_value:.2g}, so the days disagree.")
    sys.stderr.writelines(f"ddimm: bad fit in {total}: {fault}\n" for fault in faults)
    return 1 if faults else 0


def submitted(step: str, day: str, settings: str, attempt: str = "") -> int:
    try:
        given = _checked(json.loads(settings))
        with spark_context(None):  # YARN fails an application that never starts Spark, or starts it twice
            status = run(step, day, given)
        if status == 0:
            receipts = Location.of(given["runs"]) / "done" / day
            receipts.make_folder()
            (receipts / step).write_text(attempt)
    except ddimm.DDIMMError as error:
        sys.stderr.write(f"ddimm: error: {error}\n")
        return 2
    return status


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    if absent := [key for key in ("data", "config", "runs") if key not in settings]:
        raise ddimm.InputError(f"The Airflow variable ddimm lacks {absent[0]!r}. See docs/airflow.md.")
    for key, kinds in (("window", int), ("least_p_value", (int, float))):
        if not isinstance(settings.get(key, 0), kinds):
            raise ddimm.InputError(f"In the Airflow variable ddimm, {key} must be a number, with no quotation marks.")
    return settings


if __name__ == "__main__":
    sys.exit(submitted(*sys.argv[1:]))
