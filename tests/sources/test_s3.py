"""Reading and storing on a local S3 server."""

import json
import os
import socket
import subprocess
import sys
import threading
import time

import boto3
import pytest
from servers import QUICK_JAVA
from support import FORMULA, assert_same, command, fit, panel, refusal

import ddimm_spark as ddimm

DATA, KEYS = panel(), {"AWS_ACCESS_KEY_ID": "testing", "AWS_SECRET_ACCESS_KEY": "testing", "AWS_REGION": "us-east-1"}


@pytest.fixture(scope="module")
def store():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    endpoint = f"http://127.0.0.1:{port}"
    server = subprocess.Popen(
        [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], stderr=subprocess.DEVNULL
    )
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        with pytest.MonkeyPatch.context() as patch:
            for name, value in {**KEYS, "AWS_ENDPOINT_URL": endpoint, "AWS_ENDPOINT_URL_S3": endpoint}.items():
                patch.setenv(name, value)
            client = boto3.client(
                "s3", "us-east-1", endpoint_url=endpoint, aws_access_key_id="testing", aws_secret_access_key="testing"
            )
            client.create_bucket(Bucket="study")
            for period, rows in DATA.groupby("period"):
                client.put_object(
                    Bucket="study", Key=f"data/period={period}/a.parquet", Body=rows.drop(columns="period").to_parquet()
                )
            client.put_object(Bucket="study", Key="data.csv", Body=DATA.to_csv())
            yield client
    finally:
        server.terminate()
        server.wait()


@pytest.mark.parametrize("scheme", ["s3", "s3a"])
def test_fit_combine_replace_and_report(store, scheme):
    root, options = f"{scheme}://study", {"blocks": "period", "groups": 2, "refine": 0}
    expected = fit(DATA, **options)
    assert_same(fit(f"{root}/data.csv", **options), expected)
    runs = [fit(f"{root}/data/period={k}", **options, out=f"{root}/{scheme}/{k}") for k in (1, 2, 3)]
    ddimm.combine(runs, out=runs[0].path)
    assert_same(ddimm.combine(f"{root}/{scheme}/1"), expected)
    ddimm.load(runs[1].path).report(f"{root}/{scheme}/2/report.html")
    keys = [item["Key"] for item in store.list_objects_v2(Bucket="study", Prefix=f"{scheme}/")["Contents"]]
    assert f"{scheme}/2/report.html" in keys and not [key for key in keys if "unfinished" in key]
    assert len([key for key in keys if key.startswith(f"{scheme}/1/") and "cell-" in key]) == 6


def test_a_uri_keeps_its_endpoint_and_loses_its_keys(store):
    query = f"?scheme=http&region=us-east-1&endpoint_override={store.meta.endpoint_url.removeprefix('http://')}"
    result = fit(f"s3://testing:hush@study/data.csv{query}", out=f"s3://testing:hush@study/keyed{query}")
    assert result.path == f"s3://study/keyed{query}"
    assert b"hush" not in store.get_object(Bucket="study", Key="keyed/run.json")["Body"].read()
    assert len(ddimm.load(result.path).residuals()) == len(DATA)


@pytest.fixture
def prefix(store, monkeypatch):
    """A store that denies whatever lies outside team/ours/data/."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server
    from werkzeug.wrappers import Request, Response

    moto, is_limited = DomainDispatcherApplication(create_backend_app), threading.Event()

    def limited(environ, start):
        request = Request(environ)
        key = request.path.removeprefix("/team").lstrip("/") or request.args.get("prefix", "")
        is_bulk_delete = "delete" in request.args
        if is_limited.is_set() and not key.startswith("ours/data/") and not is_bulk_delete:
            return Response("<Error><Code>AccessDenied</Code></Error>", 403)(environ, start)
        return moto(environ, start)

    server = make_server("127.0.0.1", 0, limited, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.setenv(name, endpoint := f"http://127.0.0.1:{server.port}")
    keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing"}
    client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
    client.create_bucket(Bucket="team")
    client.put_object(Bucket="team", Key="ours/data/site=1/a.parquet", Body=DATA.to_parquet())
    is_limited.set()
    yield "s3://team/ours/data"
    server.shutdown()


def test_credentials_that_are_limited_to_a_prefix(prefix):
    for _ in range(2):
        result = fit(f"{prefix}/site=1", out=f"{prefix}/run")
    result.report(f"{prefix}/run/report.html")
    result.predict(out=f"{prefix}/predicted")
    assert_same(ddimm.combine(result, out=f"{prefix}/again"), fit(DATA))
    assert_same(fit(f"{prefix}/" + "site=*"), result)
    with refusal("s3://team/others", "access"):
        fit("s3://team/others/data")


def test_faults(store):
    with refusal("s3://study/data", "not overwritten"):
        fit(DATA, out="s3://study/data")
    with refusal("s3://study/nothing", "does not exist"):
        fit("s3://study/nothing")


@pytest.mark.spark
@pytest.mark.thorough
def test_executors_read_and_write(store):
    words = ["--formula", FORMULA, "--subject=id", "--blocks=period", "--groups=2", "--master=local[2]", "--json"]
    environment = os.environ | {"JAVA_TOOL_OPTIONS": QUICK_JAVA}
    done = command("fit", "s3a://study/data", *words, "--out=s3a://study/by-spark", env=environment)
    assert json.loads(done.stdout)["n_blocks"] == 3, done.stderr
    assert_same(ddimm.combine("s3://study/by-spark"), fit(DATA, blocks="period", groups=2))
