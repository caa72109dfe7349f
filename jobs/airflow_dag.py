"""Each day: fit the day's partition, combine it with the history, write the report, and fail on a bad fit.

The Airflow variable `ddimm` holds the settings as JSON; docs/airflow.md lists them. Every task writes only
under its own day's name, and whole or not at all, so retries and backfills are safe.
"""

import json
import re
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, ObjectStoragePath, Param, Variable
from airflow.sdk.log import mask_secret
from airflow.timetables.interval import CronDataIntervalTimetable

DAILY = Path(__file__).with_name("daily.py")
_SECRETS = re.compile(r"://[^/@:]*:([^@\s]+)@|[?&](?:sig|\w*secret|\w*token)=([^&\s]+)")


class Step(SparkSubmitOperator):
    """One step of daily.py, named by the task's id."""

    def execute(self, context: Any) -> None:
        settings, day, attempt = Variable.get("ddimm", deserialize_json=True), _day(context), uuid.uuid4().hex
        for secret in _SECRETS.findall(f"{settings.get('data')} {settings.get('runs')}"):
            mask_secret("".join(secret))  # the command line is logged
        self.application = settings.get("application", str(DAILY))
        self.application_args = [self.task_id, day, json.dumps(settings), attempt]
        self.py_files, self.properties_file = settings.get("py_files"), settings.get("properties_file")
        self._archives = settings.get("archives")  # the operator has no public field or template for it
        super().execute(context)
        if settings.get("verify", True):
            runs = re.sub(r"^s3[an]?://([^/@:]*:[^@]*@)?", "s3://", settings["runs"]).partition("?")[0]
            _verify(ObjectStoragePath(runs) / "done" / day / self.task_id, attempt)


def _day(context: Any) -> str:
    """A run that is triggered by hand may have no data interval. It takes the day that it was given, or yesterday."""
    start = context.get("data_interval_start") or context["dag_run"].run_after - timedelta(days=1)
    return context["params"]["day"] or start.strftime("%Y-%m-%d")


def _verify(receipt: ObjectStoragePath, attempt: str) -> None:
    """On Kubernetes, spark-submit can return 0 for a driver that failed."""
    if not receipt.exists() or receipt.read_text() != attempt:
        raise RuntimeError(f"spark-submit ended, but the job did not write {receipt}. See the driver's log.")


with DAG(
    "ddimm_daily",
    schedule=CronDataIntervalTimetable("@daily", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    params={"day": Param(None, type=["null", "string"], format="date", description="For a manual run.")},
    default_args={
        "retry_delay": timedelta(minutes=5),
        "durable": False,  # a retry submits again; otherwise the operator refuses YARN's cluster mode
    },
) as dag:
    fit, combine, report, check = (
        Step(task_id=step, name=f"ddimm {step}", retries=0 if step == "check" else 2)
        for step in ("fit", "combine", "report", "check")
    )
    fit >> combine >> report >> check
