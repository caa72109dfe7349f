"""Naming places on stores. No test here opens a connection."""

import pickle

import pyarrow as pa
import pytest
from pyarrow import fs
from support import fit, panel, refusal

from ddimm_spark.errors import without_secrets
from ddimm_spark.sources import location
from ddimm_spark.sources.location import Location

AZURE = "blob_storage_authority=127.0.0.1:1&dfs_storage_authority=127.0.0.1:1"
takes_tokens = pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 20, reason="Arrow takes no token in a URI")


@pytest.mark.parametrize(
    "uri, shown",
    [
        ("abfss://box@firm.dfs.core.windows.net/a?sv=2020&sig=hush", "abfss://box@firm.dfs.core.windows.net/a"),
        ("abfs://box:hush@firm.dfs.core.windows.net/a", "abfs://box@firm.dfs.core.windows.net/a"),
        ("abfs://firm/box?tenant_id=1&client_secret=hush&enable_tls=false", "abfs://firm/box?enable_tls=false"),
        ("s3://key:hu/sh@bucket/a?region=eu-west-1", "s3://bucket/a?region=eu-west-1"),
        ("gs://bucket/a b?access_token=hush", "gs://bucket/a b"),
        ("sc://host:443/;token=hush;x-cluster-id=1", "sc://host:443/"),
        ("sc://host:443;token=hush", "sc://host:443"),
        ("s3://key:12/hush@bucket/a", "s3://bucket/a"),
        ("https://bucket/a?X-Amz-Signature=hush", "https://bucket/a"),
        ("hdfs://node:8020/data/me@work/a", "hdfs://node:8020/data/me@work/a"),
        ("Cannot parse 's3://b/a?sig=hush': why?", "Cannot parse 's3://b/a': why?"),
    ],
)
def test_secrets_are_left_out(uri, shown):
    assert without_secrets(uri) == shown


@takes_tokens
@pytest.mark.parametrize("root", ["abfss://box@firm.dfs.core.windows.net", "abfs://firm.blob.core.windows.net/box"])
def test_an_azure_place_keeps_its_account_and_loses_its_token(root):
    place = Location.of(f"{root}/runs/site=a%20b?{AZURE}&sv=2020&sig=hush")
    assert (place.path, place.system.type_name) == ("box/runs/site=a%20b", "abfs")
    assert str(place / "x") == f"{root}/runs/site=a%20b/x?{AZURE}" and "hush" not in repr(place)
    assert Location.of(str(place)) == place == pickle.loads(pickle.dumps(place))


def test_only_a_custom_endpoint_takes_the_region_from_the_environment(monkeypatch):
    asked = []

    class Arrow:
        LocalFileSystem = fs.LocalFileSystem

        class FileSystem:
            @staticmethod
            def from_uri(uri):
                return asked.append(uri) or (fs.LocalFileSystem(), "far")

        @staticmethod
        def S3FileSystem(**settings):
            return asked.append(settings) or fs.LocalFileSystem()

    monkeypatch.setattr(location, "fs", Arrow)
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    assert Location.of("s3a://far/{id}.csv").path == "far/{id}.csv"
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    Location.of("s3://far/a")
    assert asked == ["s3://far/", {"endpoint_override": "http://127.0.0.1:1", "region": "eu-west-1"}]


def test_advice_for_a_store_that_arrow_lacks_suits_reading_or_writing():
    with refusal("dbfs:/data", "--engine spark"):
        fit("dbfs:/data")
    with refusal("dbfs:/runs/a", "/Volumes/") as caught:
        fit(panel(), out="dbfs:/runs/a")
    assert "--engine" not in str(caught.value)


@takes_tokens
def test_a_token_serves_only_the_place_that_it_came_with():
    root = "abfss://box@firm.dfs.core.windows.net"
    given = Location.of(f"{root}/visits?{AZURE}&sv=2020&sig=hush")
    assert Location.of(str(given / "a.csv")).store == given.store
    assert "hush" not in Location.of(f"{root}/elsewhere?{AZURE}").store.address


def test_local_paths(tmp_path):
    assert Location.of((tmp_path / "my data").as_uri()).path == str(tmp_path / "my data")
    assert Location.of(f"file://localhost{tmp_path}").path == str(tmp_path)
    assert Location.of("~$book.xlsx").name == "~$book.xlsx"
