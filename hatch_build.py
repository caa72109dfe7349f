"""Compiles the kernel as the package is built. Without a compiler it is built all the same, and runs on NumPy."""

import runpy
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = "ddimm_spark/equations/kernel"


class CompileKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources, self.scratch = Path(self.root, KERNEL), tempfile.TemporaryDirectory()
        build = runpy.run_path(str(sources / "build.py"))["build"]
        try:
            library = build(sources if version == "editable" else Path(self.scratch.name))
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The kernel was not compiled, so fits will run on NumPy: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(library)] = f"{KERNEL}/{library.name}"
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{sysconfig.get_platform().replace('-', '_').replace('.', '_')}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
