"""Hosts in network namespaces of their own, joined by a bridge that leads nowhere else.

Each has a private /tmp, and sees neither the package's source nor the others' files. Only Spark and Python are shared,
read-only in effect, as if they were installed on each.
"""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from pyspark.find_spark_home import _find_spark_home
from servers import QUICK_JAVA, python_without_the_package, wait_for
from support import ROOT

ADDRESSES = {name: f"10.213.0.{at}" for at, name in enumerate(["store", "master", "one", "two", "driver"], start=1)}
SPARK, MASTER = Path(_find_spark_home()), f"spark://{ADDRESSES['master']}:7077"
S3 = {
    "AWS_ENDPOINT_URL": f"http://{ADDRESSES['store']}:9000",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


class Hosts:
    def __init__(self, folder, resources):
        self.folder, self.resources, self.prefix = folder, resources, f"ddimm{os.getpid()}-"
        self.python = python_without_the_package(folder / "python")
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{v} {k}\n" for k, v in ADDRESSES.items()))
        switch = self._namespace("switch")
        ip(f"-n {switch} link add bridge0 up type bridge")
        for name, address in ADDRESSES.items():
            host = self._namespace(name)
            ip(f"-n {switch} link add to-{name} type veth peer name eth0 netns {host}")
            ip(f"-n {switch} link set to-{name} master bridge0 up")
            for words in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {host} {words}")
            (folder / "disks" / name).mkdir(parents=True)

    def _namespace(self, name):
        ip(f"netns add {self.prefix}{name}")
        self.resources.callback(ip, f"netns delete {self.prefix}{name}")
        return self.prefix + name

    def start(self, host, *words, **settings):
        """The host's own disk is its /tmp, and its working folder."""
        folder, hidden = shlex.quote(str(self.folder)), shlex.quote(str(ROOT / "ddimm_spark"))
        script = f"""set -e; hostname {host}; mount --bind {folder}/hosts /etc/hosts
            mount --bind {folder}/disks/{host} /tmp; mount -t tmpfs none {folder}/disks; mount -t tmpfs none {hidden}
            cd /tmp; exec "$@" """
        environment = {"PATH": os.environ["PATH"], "HOME": "/tmp", "JAVA_TOOL_OPTIONS": QUICK_JAVA, **S3}
        environment |= {"SPARK_HOME": str(SPARK), "SPARK_LOCAL_IP": ADDRESSES[host], "SPARK_SCALA_VERSION": "2.13"}
        environment |= {"PYSPARK_PYTHON": self.python, "SPARK_DAEMON_MEMORY": "512m"}
        inside = ["ip", "netns", "exec", self.prefix + host, "unshare", "--mount", "--uts", "sh", "-c", script, "sh"]
        process = subprocess.Popen([*inside, *map(str, words)], env=environment, start_new_session=True, **settings)
        self.resources.callback(kill, process)
        return process

    def serve(self, host, *words):
        with (log := self.folder / f"{host}.log").open("w") as file:
            self.start(host, *words, stdout=file, stderr=file)
        return log

    def submit(self, *arguments):
        words = [SPARK / "bin/spark-submit", "--master", MASTER, "--properties-file", ROOT / "conf/standalone.conf"]
        words += ["--conf=spark.executor.cores=1", "--conf=spark.executor.memory=512m", "--conf=spark.cores.max=2"]
        words += ["--conf=spark.scheduler.minRegisteredResourcesRatio=1", "--py-files", "ddimm_spark.zip"]
        job = self.start("driver", *words, *arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        out, errors = job.communicate(timeout=400)
        return subprocess.CompletedProcess(arguments, job.returncode, out, errors)

    def disk(self, host):
        return self.folder / "disks" / host


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@pytest.fixture(scope="session")
def hosts():
    if sys.platform != "linux" or os.geteuid():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Network namespaces need root, on Linux.")
    if ROOT.is_relative_to("/tmp") or SPARK.is_relative_to("/tmp"):
        pytest.fail("Each host has a /tmp of its own, which hides this checkout or its Spark. Move it elsewhere.")
    with ExitStack() as resources:
        found = Hosts(Path(resources.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))), resources)
        subprocess.run([sys.executable, ROOT / "scripts/dist.py", found.disk("driver"), "--no-environment"], check=True)
        store = found.serve("store", found.python, "-m", "moto.server", "-H", ADDRESSES["store"], "-p", 9000)
        daemon = [SPARK / "bin/spark-class"]
        master = found.serve("master", *daemon, "org.apache.spark.deploy.master.Master", "--host", ADDRESSES["master"])
        for host in ("one", "two"):
            worker = [
                "org.apache.spark.deploy.worker.Worker",
                "--cores",
                1,
                "--memory",
                "1g",
                "--work-dir",
                "/tmp/work",
            ]
            found.serve(host, *daemon, *worker, MASTER)
        wait_for(lambda: master.read_text().count("Registering worker") >= 2, "two workers")
        wait_for(lambda: "Running on" in store.read_text(), "the store")
        yield found
