"""Build what spark-submit needs: ddimm_spark.zip for --py-files, and environment.tar.gz for --archives."""

import argparse
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import zipfile
from importlib.util import find_spec
from pathlib import Path

from ddimm_spark.equations.kernel.build import TARGETS, build, platform_here

ROOT = Path(__file__).parents[1]

# The archive holds packages and no interpreter, so it can be unpacked anywhere.
LAUNCHER = """#!/bin/sh
here=$(cd "$(dirname "$0")/.." && pwd)
PYTHONPATH="$here/packages${{PYTHONPATH:+:$PYTHONPATH}}" exec python{version} "$@"
"""


def package(target: Path) -> None:
    """With the kernel compiled for this machine, and for any Linux executor where ziglang is installed."""
    others = [name for name in TARGETS if name.startswith("linux") and name != platform_here() and find_spec("ziglang")]
    for platform in (None, *others):
        try:
            build(ROOT / "ddimm_spark" / "equations" / "kernel", target=platform)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"The kernel was not compiled, so fits will run on NumPy: {error}", file=sys.stderr)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted((ROOT / "ddimm_spark").rglob("*")):
            if "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(ROOT))


def environment(target: Path, extras: list[str]) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [*project["dependencies"], *(need for name in extras for need in project["optional-dependencies"][name])]
    with tempfile.TemporaryDirectory() as folder, tarfile.open(target, "w:gz", compresslevel=3) as archive:
        wanted = [need for need in needs if not need.startswith("pyspark")]  # the cluster has its own
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "-q", "--target", f"{folder}/packages", *wanted], check=True
        )
        launcher = Path(folder, "bin", "python")
        launcher.parent.mkdir()
        launcher.write_text(LAUNCHER.format(version="{}.{}".format(*sys.version_info)))
        launcher.chmod(0o755)
        for name in ("bin", "packages"):
            archive.add(Path(folder, name), name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-environment", action="store_true")
    parser.add_argument("--extras", nargs="*", default=["hdfs"], choices=["formats", "hdfs", "imaging", "lakehouse"])
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    package(arguments.folder / "ddimm_spark.zip")
    if not arguments.no_environment:
        environment(arguments.folder / "environment.tar.gz", arguments.extras)
