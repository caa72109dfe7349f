"""Whether Spark can start on this machine."""

import os
import shutil
from pathlib import Path

NO_JAVA = (
    "Spark needs Java 17, which was not found. Install it (sudo apt install openjdk-17-jre-headless, "
    "or brew install openjdk@17), or use --engine local."
)


def has_java() -> bool:
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=str(Path(home, "bin")) if home else None) is not None


def under_spark_submit() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ
