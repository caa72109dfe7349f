"""A standalone master and two workers with no shared folder, and the data in S3."""

import json
from pathlib import Path

import pytest
from support import FORMULA, ROOT, assert_same, fit, panel

import ddimm_spark as ddimm

DATA = panel(400, 12, keep=0.9).assign(y=lambda d: d.y**3)
OPTIONS = {"correlation": "ar1", "blocks": "period", "groups": 4}
FLAGS = ["--formula", FORMULA, "--subject=id", "--time=t", *(f"--{name}={value}" for name, value in OPTIONS.items())]
UPLOAD = """
import boto3, pandas
client = boto3.client("s3", "us-east-1")
client.create_bucket(Bucket="study")
for period, rows in pandas.read_parquet("data.parquet").groupby("period"):
    body = rows.drop(columns="period").to_parquet()
    client.put_object(Bucket="study", Key=f"data/period={period}/a.parquet", Body=body)
"""


@pytest.fixture(scope="module", autouse=True)
def uploaded(hosts):
    DATA.to_parquet(hosts.disk("driver") / "data.parquet")
    assert hosts.start("driver", hosts.python, "-c", UPLOAD).wait() == 0


def test_the_main_job(hosts):
    done = hosts.submit(ROOT / "jobs/fit.py", "s3://study/data", *FLAGS, "--out=s3://study/runs/main", "--json")
    assert done.returncode == 0, done.stderr
    found, expected = json.loads(done.stdout), fit(DATA, **OPTIONS).to_dict()
    assert found["kernel"] == "compiled" and found["refinements"] == expected["refinements"] > 0
    assert found["coefficients"] == [pytest.approx(row) for row in expected["coefficients"]]
    assert all(list(hosts.disk(host).glob("work/app-*/*/ddimm_spark.zip")) for host in ("one", "two"))


def test_whatever_might_assume_one_disk(hosts):
    done = hosts.submit(Path(__file__).with_name("drive.py"))
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same(ddimm.load(hosts.disk("driver") / "copy"), fit(DATA, **OPTIONS, refine=0))
