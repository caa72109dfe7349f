import logging
import os
import sys

import pytest
import servers
from hypothesis import settings

from ddimm_spark.engines.java import NO_JAVA, has_java

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")

os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, AWS_EC2_METADATA_DISABLED="true")
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"  # see `session_at`
logging.getLogger("ddimm_spark").addHandler(logging.NullHandler())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With xdist, one worker starts the shared Spark session, one the Connect server and one the cluster."""
    for item in items:
        if "connect_server" in item.fixturenames:
            item.add_marker(pytest.mark.connect)
        group = next((name for name in ("cluster", "connect") if item.get_closest_marker(name)), None)
        if group or "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        is_slow_here = item.get_closest_marker("thorough_on_spark") and item.get_closest_marker("spark")
        if is_slow_here or (group == "connect" and item.path.name != "test_connect.py"):
            item.add_marker(pytest.mark.thorough)
        if item.get_closest_marker("spark"):
            item.add_marker(pytest.mark.xdist_group(group or "spark"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("spark") and not has_java():
        if os.environ.get("CI") == "true":
            pytest.fail(NO_JAVA, pytrace=False)
        pytest.skip(NO_JAVA)


@pytest.fixture(scope="session")
def spark():
    """A session that the tests own, as a caller would."""
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.driver.extraJavaOptions", servers.QUICK_JAVA)
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.session.timeZone", servers.ZONE)
        .getOrCreate()
    )
    yield session
    session.stop()


@pytest.fixture(scope="session")
def connect_server(tmp_path_factory):
    """Its URL."""
    with servers.connect_server(tmp_path_factory.mktemp("connect")) as url:
        yield url


@pytest.fixture
def remote(connect_server, monkeypatch):
    """Spark is then Spark Connect, as on a platform that allows no cache and no settings."""
    from pyspark.sql.connect.conf import RuntimeConf
    from pyspark.sql.connect.dataframe import DataFrame

    from ddimm_spark.engines.spark.connection import session_at

    for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(DataFrame, name, None)
    monkeypatch.setattr(RuntimeConf, "set", None)
    monkeypatch.setenv("SPARK_REMOTE", connect_server)
    return session_at(connect_server)


ON_SPARK = [pytest.param("spark", marks=pytest.mark.spark), pytest.param("remote", marks=pytest.mark.connect)]


@pytest.fixture(params=ON_SPARK)
def session(request):
    """A classic session, and a Connect one."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["local", *ON_SPARK])
def engine(request):
    if request.param == "local":
        return "local"
    request.getfixturevalue(request.param)
    return "spark"
