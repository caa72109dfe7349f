import logging
import os
import sys

import pytest
from hypothesis import settings

from ddimm_spark.engines.java import NO_JAVA, has_java

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")

os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, AWS_EC2_METADATA_DISABLED="true")
logging.getLogger("ddimm_spark").addHandler(logging.NullHandler())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With xdist, one worker starts the shared Spark session and one the cluster."""
    for item in items:
        if "spark" in item.fixturenames or item.get_closest_marker("cluster"):
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("spark"):
            item.add_marker(pytest.mark.xdist_group("cluster" if item.get_closest_marker("cluster") else "spark"))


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
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.session.timeZone", "UTC")
        .getOrCreate()
    )
    yield session
    session.stop()


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param
