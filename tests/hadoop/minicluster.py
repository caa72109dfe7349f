"""A real HDFS and YARN on 127.0.0.1, and jobs submitted to them as docs/cluster.md says."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from pyspark.find_spark_home import _find_spark_home
from servers import QUICK_JAVA, python_without_the_package, wait_for
from support import ROOT

from ddimm_spark.sources.location import Location

HERE, KEPT, SPARK = Path(__file__).parent, ROOT / "build" / "hadoop", Path(_find_spark_home())
SMALL = {
    "executor.instances": 2,
    "executor.cores": 1,
    "executor.memory": "512m",
    "executor.memoryOverhead": "1g",
    "driver.memoryOverhead": "1g",
    "driver.bindAddress": "127.0.0.1",
    "ui.enabled": "false",
    "yarn.jars": f"local:{SPARK}/jars/*",
}


def jars(profile):
    """Hadoop's are of the version that pyspark has."""
    version = next(SPARK.glob("jars/hadoop-client-api-*.jar")).stem.rpartition("-")[2]
    folder, pom = KEPT / f"{profile}-{version}", HERE / "pom.xml"
    if not (done := folder / "done").exists() or done.read_text() != pom.read_text():
        shutil.rmtree(folder, ignore_errors=True)
        words = ["mvn", "-q", "-B", "-f", pom, f"-P{profile}", f"-Dhadoop.version={version}"]
        subprocess.run([*words, "dependency:copy-dependencies", f"-DoutputDirectory={folder}"], check=True)
        done.write_text(pom.read_text())
    return folder


def build_dist():
    """As `make dist` does. The environment takes a minute, and changes only with the dependencies."""
    archive = KEPT / "environment.tar.gz"
    is_current = archive.exists() and archive.stat().st_mtime > (ROOT / "pyproject.toml").stat().st_mtime
    subprocess.run([sys.executable, ROOT / "scripts/dist.py", KEPT, *["--no-environment"] * is_current], check=True)


def kill_with_descendants(process):
    with suppress(psutil.NoSuchProcess):
        for one in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                one.kill()
    process.wait()


@dataclass
class Hadoop:
    folder: Path
    uri: str
    server: subprocess.Popen
    environment: dict
    jobs: list

    def submit(self, mode, *arguments, python=None, archive=None, **settings):
        """The executors' Python has neither this package nor its dependencies, unless it is named."""
        words = [SPARK / "bin/spark-submit", "--properties-file", ROOT / "conf/yarn.conf", "--deploy-mode", mode]
        words += ["--py-files", KEPT / "ddimm_spark.zip"]
        if python is None:
            words += ["--archives", f"{archive or self.uri + '/environment.tar.gz'}#environment"]
        else:
            settings["pyspark.python"] = python
        if mode == "client":
            settings |= {"pyspark.driver.python": python or sys.executable, "driver.host": "127.0.0.1"}
        words += [f"--conf=spark.{name}={value}" for name, value in (SMALL | settings).items()]
        name = self.folder / f"job{len(self.jobs)}"
        with name.with_suffix(".out").open("w") as out, name.with_suffix(".err").open("w") as errors:
            job = subprocess.Popen(
                [*words, *arguments], env=self.environment, cwd=self.folder, stdout=out, stderr=errors
            )
        self.jobs.append(job)
        return Job(job, name, self)

    def containers(self, main_class):
        found = []
        for process in psutil.Process(self.server.pid).children(recursive=True):
            with suppress(psutil.Error):
                if process.name() == "java" and any(word.endswith(main_class) for word in process.cmdline()):
                    found.append(process)
        return found


@dataclass
class Job:
    process: subprocess.Popen
    name: Path
    hadoop: Hadoop

    def wait(self, status=0):
        assert self.process.wait(timeout=600) == status, self.out + self.errors[-5000:] + self.logs[-5000:]
        return self

    @property
    def out(self):
        return self.name.with_suffix(".out").read_text()

    @property
    def errors(self):
        return self.name.with_suffix(".err").read_text()

    @property
    def logs(self):
        """What `yarn logs` would show."""
        names = set(re.findall(r"application_\d+_\d+", self.errors))
        files = [file for name in names for file in self.hadoop.folder.glob(f"yarn/*/*/*logDir*/{name}/*/std*")]
        return "".join(file.read_text() for file in sorted(files, reverse=True))


@contextmanager
def running(folder):
    build_dist()
    bare = Path(python_without_the_package(folder / "bare", with_dependencies=False)).parent
    java = Path(shutil.which("java", path=os.environ.get("JAVA_HOME", "") + "/bin") or shutil.which("java")).resolve()
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYSPARK_PYTHON")}
    environment |= {"JAVA_HOME": str(java.parents[1]), "JAVA_TOOL_OPTIONS": QUICK_JAVA, "SPARK_HOME": str(SPARK)}
    environment |= {"HADOOP_CONF_DIR": str(folder / "conf"), "PATH": f"{bare}:{os.defpath}"}
    words = [java, "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", f"{jars('cluster')}/*", HERE / "Cluster.java"]
    log, jobs = folder / "cluster.log", []
    with log.open("w") as file:
        server = subprocess.Popen(
            [*words, folder], env=environment, cwd=folder, stdin=subprocess.PIPE, stdout=file, stderr=file
        )
    try:
        wait_for(lambda: "ready at" in log.read_text() or server.poll() is not None, "HDFS and YARN")
        assert server.poll() is None, log.read_text()[-5000:]
        uri = re.search(r"ready at (\S+)", log.read_text())[1]
        archive = (KEPT / "environment.tar.gz").read_bytes()
        Location.of(f"{uri}/environment.tar.gz").write(lambda file: file.write(archive))  # nodes unpack this one once
        yield Hadoop(folder, uri, server, environment, jobs)
    finally:
        for process in (*jobs, server):
            kill_with_descendants(process)
