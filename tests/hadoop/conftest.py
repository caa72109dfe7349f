import os
import shutil

import minicluster
import pytest


@pytest.fixture(scope="session", autouse=True)
def maven():
    if not (shutil.which("mvn") and shutil.which("javac")):
        reason = "These tests need Maven and a JDK: sudo apt install maven openjdk-17-jdk-headless"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def hadoop(tmp_path_factory):
    with minicluster.running(tmp_path_factory.mktemp("hadoop")) as found:
        yield found
