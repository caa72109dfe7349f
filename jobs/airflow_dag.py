"""Each day: fit the day's partition, combine it with the history, write the report, and fail on a bad fit.

The Airflow variable `ddimm` holds the settings as JSON; docs/airflow.md lists them. Every task writes only
under its own day's name, and whole or not at all, so retries and backfills are safe.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG
from airflow.timetables.interval import CronDataIntervalTimetable

DAILY = Path(__file__).with_name("daily.py")

with DAG(
    "ddimm_daily",
    schedule=CronDataIntervalTimetable("@daily", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
) as dag:
    fit, combine, report, check = (
        SparkSubmitOperator(
            task_id=step,
            name=f"ddimm {step}",
            application=str(DAILY),
            application_args=[step, "{{ data_interval_start | ds }}", "{{ var.json.ddimm | tojson }}"],
            py_files="{{ var.json.ddimm.get('py_files', '') }}",
            retries=0 if step == "check" else 2,
        )
        for step in ("fit", "combine", "report", "check")
    )
    fit >> combine >> report >> check
