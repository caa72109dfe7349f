"""Compile the kernel. The installer runs this file by itself, so it needs only the standard library.

python build.py [--strict] [--sanitize] [--target PLATFORM] [FOLDER]
"""

from __future__ import annotations

import argparse
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from importlib.resources.abc import Traversable
from pathlib import Path

SOURCES = ("kernel.c", "vectors.h", "design.h", "gee.h", "rows.h", "sparse.h")

# None of these reorders arithmetic or changes the process's. The last two let square roots and choices be vectorised.
_FLAGS = ("-std=c99", "-O3", "-fPIC", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")
_X86_VARIANTS = {"ddimm_avx2": ("-mavx2", "-mfma"), "ddimm_avx512": ("-mavx512dq", "-mavx512vl", "-mfma")}
_STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-pedantic", "-Werror")
_SANITIZED = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


# The platforms of the wheel, as `platform_here` names them, with each one's name for Zig's cross-compiler.
TARGETS = {
    "linux-x86_64": "x86_64-linux-gnu.2.17",
    "linux-aarch64": "aarch64-linux-gnu.2.17",
    "darwin-x86_64": "x86_64-macos.11.0",
    "darwin-arm64": "aarch64-macos.11.0",
    "windows-amd64": "x86_64-windows-gnu",
}


def platform_here() -> str:
    return f"{platform.system()}-{platform.machine()}".lower()


def library_name(sources: Traversable, target: str | None = None) -> str:
    """Name a library by its platform and source, so that none is ever loaded beside another one's Python."""
    digest = hashlib.sha256(b"".join((sources / name).read_bytes() for name in SOURCES)).hexdigest()
    return f"kernel-{target or platform_here()}-{digest[:12]}.so"


def build(folder: Path, flags: tuple[str, ...] = (), target: str | None = None) -> Path:
    """Compile for this machine with its own compiler, or for one of the `TARGETS` with the ziglang package.

    It raises OSError where there is no compiler, and CalledProcessError where that fails.
    """
    sources = Path(__file__).parent
    compiler = shlex.split(os.environ.get("CC", "cc"))
    if target is not None:
        compiler = [sys.executable, "-m", "ziglang", "cc", "-target", TARGETS[target], "-s"]
    command = [*compiler, *_FLAGS, *flags, str(sources / SOURCES[0])]
    variants = _X86_VARIANTS if (target or platform_here()).endswith(("x86_64", "amd64")) else {}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        objects = [f"{scratch}/{name}.o" for name in variants]
        for (name, instructions), path in zip(variants.items(), objects, strict=True):
            subprocess.run([*command, *instructions, f"-DVARIANT={name}", "-c", "-o", path], check=True)
        chooses = ["-DHAS_VARIANTS"] if variants else []
        subprocess.run([*command, *chooses, *objects, "-shared", "-lm", "-o", f"{scratch}/kernel.so"], check=True)
        name = library_name(sources, target)
        for older in folder.glob(name.rpartition("-")[0] + "-*.so"):
            older.unlink()
        return Path(scratch, "kernel.so").replace(folder / name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compile the kernel.")
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent)
    parser.add_argument("--strict", action="store_true", help="make warnings errors")
    parser.add_argument("--sanitize", action="store_true", help="check every access and operation as it runs")
    parser.add_argument("--target", choices=TARGETS, help="cross-compile, which needs the ziglang package")
    arguments = parser.parse_args()
    chosen = _STRICT * arguments.strict + _SANITIZED * arguments.sanitize
    print(build(arguments.folder, chosen, arguments.target))  # noqa: T201
