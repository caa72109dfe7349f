"""Run the DAG with `airflow dags test`: three days, one twice, and two failures. Pass the airflow command."""

import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import ddimm_spark as ddimm
from ddimm_spark.options.run_files import read_config

ROOT = Path(__file__).parents[1]
DAYS = ["2026-03-01", "2026-03-02", "2026-03-03", "2026-03-04"]


def _for_a_cluster(folder: Path) -> dict[str, str]:
    """A properties file and an archive. Spark's event log will show whether they arrived."""
    (folder / "events").mkdir()
    lines = ["ddimm.marker 1", "ui.enabled false", "eventLog.enabled true", "eventLog.compress false"]
    (folder / "spark.conf").write_text("".join(f"spark.{line}\n" for line in [*lines, f"eventLog.dir {folder}/events"]))
    with zipfile.ZipFile(folder / "notes.zip", "w") as archive:
        archive.writestr("note.txt", "")
    return {"properties_file": f"{folder}/spark.conf", "archives": f"{folder}/notes.zip#notes"}


def _is_text(log: Path) -> bool:
    return log.is_file() and log.suffix != ".crc"


def main(airflow: Path, folder: Path) -> None:
    table: Any = ddimm.simulate(subjects=3000, responses=40, seed=1)
    data = table.to_pandas().assign(day=lambda rows: np.array(DAYS)[(rows.t - 1) // 10])
    data = data[(data.id <= 2400) | (data.day > DAYS[0])]  # some subjects join on the second day
    data.loc[data.day == DAYS[3], "y"] += 5
    data.to_parquet(folder / "data", partition_cols=["day"])
    settings = {"data": f"{folder}/data/day={{day}}", "config": f"{ROOT}/conf/daily.toml", "runs": f"{folder}/runs"}
    settings |= _for_a_cluster(folder)
    environment = os.environ | {
        "AIRFLOW_HOME": str(folder / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW_VAR_DDIMM": json.dumps(settings),
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
    }

    def run(*words: str, fails_with: str | None = None) -> None:
        done = subprocess.run([airflow, *words], env=environment, capture_output=True, text=True, check=False)
        log = done.stdout + done.stderr
        failed = done.returncode != 0 or "new_state=failed" in log  # `tasks test` always ends with status 0
        if failed != bool(fails_with) or (fails_with or "") not in log:
            raise SystemExit(f"{log[-6000:]}\nairflow {' '.join(words)} ended with status {done.returncode}")
        print(f"airflow {' '.join(words)}: {'failed, as it should' if fails_with else 'done'}", flush=True)

    run("db", "migrate")
    for day in (DAYS[0], DAYS[2], DAYS[1]):  # the second day comes late
        run("dags", "test", "ddimm_daily", str(np.datetime64(day) + 1))  # a dated run takes the last whole interval
    run("dags", "test", "ddimm_daily", "--conf", json.dumps({"day": DAYS[2]}))  # again, by hand
    run("dags", "test", "ddimm_daily", str(np.datetime64(DAYS[3]) + 1), fails_with="the days disagree")
    for expected in ("spark.ddimm.marker", "notes.zip#notes"):
        if expected not in "".join(log.read_text() for log in (folder / "events").rglob("*") if _is_text(log)):
            raise SystemExit(f"{expected} did not reach Spark.")

    (folder / "silent.py").write_text("")  # as a driver whose failure spark-submit does not report
    environment["AIRFLOW_VAR_DDIMM"] = json.dumps(settings | {"application": f"{folder}/silent.py"})
    run("tasks", "test", "ddimm_daily", "check", str(np.datetime64(DAYS[0]) + 1), fails_with="did not write")

    options = read_config(settings["config"])
    single, last = (
        ddimm.fit(options.pop("formula"), data[data.day < DAYS[3]], **options),
        ddimm.load(folder / "runs/totals" / DAYS[2]),
    )
    gap = max(((last.params - single.params) / single.bse).abs().max(), (last.bse / single.bse - 1).abs().max())
    if not gap < 1e-8 or last.blocks != DAYS[:3] or not (folder / "runs/totals" / DAYS[2] / "report.html").exists():
        raise SystemExit(f"The DAG's result for {last.blocks} is {gap:g} standard errors from one fit of all the data.")
    print(f"The DAG's last result equals one fit of all the data, to {gap:.0e} standard errors.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).absolute(), Path(temporary))
