"""Compile the kernel as the package is built. Without a compiler it is built all the same, and runs on NumPy.

With DDIMM_TARGETS=all the kernel is cross-compiled for every platform. Each library is loaded only on its own, and has
no Python in it, so the wheel is always tagged py3-none-any.
"""

import os
import runpy
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = "ddimm_spark/equations/kernel"


class CompileKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources = Path(self.root, KERNEL)
        self.scratch = tempfile.TemporaryDirectory()
        folder = sources if version == "editable" else Path(self.scratch.name)
        script = runpy.run_path(str(sources / "build.py"))
        libraries = []
        if os.environ.get("DDIMM_TARGETS") == "all":
            libraries = [script["build"](folder, target=target) for target in script["TARGETS"]]
        else:
            try:
                libraries = [script["build"](folder)]
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(f"The kernel was not compiled, so fits will run on NumPy: {error}")
        if version != "editable":
            build_data["force_include"] |= {str(library): f"{KERNEL}/{library.name}" for library in libraries}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
