"""Compile the kernel. The installer runs this file by itself, so it needs only the standard library.

python build.py [--strict] [--sanitize] [FOLDER]
"""

from __future__ import annotations

import argparse
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from importlib.resources.abc import Traversable
from pathlib import Path

SOURCES = ("kernel.c", "vectors.h", "design.h", "gee.h", "rows.h", "sparse.h")

# None of these reorders arithmetic or changes the process's. The last two let square roots and choices be vectorised.
_FLAGS = ("-std=c99", "-O3", "-fPIC", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")
_X86_VARIANTS = {"ddimm_avx2": ("-mavx2", "-mfma"), "ddimm_avx512": ("-mavx512dq", "-mavx512vl", "-mfma")}
_STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-pedantic", "-Werror")
_SANITIZED = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def library_name(sources: Traversable) -> str:
    """It tells the platform and the source, so that no library is ever loaded beside another one's Python."""
    digest = hashlib.sha256(b"".join((sources / name).read_bytes() for name in SOURCES)).hexdigest()
    return f"kernel-{platform.system()}-{platform.machine()}-{digest[:12]}.so".lower()


def build(folder: Path, flags: tuple[str, ...] = ()) -> Path:
    """Raises OSError where there is no compiler, and CalledProcessError where it fails."""
    sources, variants = Path(__file__).parent, _X86_VARIANTS if platform.machine() == "x86_64" else {}
    command = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS, *flags, str(sources / SOURCES[0])]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        objects = [f"{scratch}/{name}.o" for name in variants]
        for (name, instructions), target in zip(variants.items(), objects, strict=True):
            subprocess.run([*command, *instructions, f"-DVARIANT={name}", "-c", "-o", target], check=True)
        chooses = ["-DHAS_VARIANTS"] if variants else []
        subprocess.run([*command, *chooses, *objects, "-shared", "-lm", "-o", f"{scratch}/library"], check=True)
        name = library_name(sources)
        for older in folder.glob(name.rpartition("-")[0] + "-*.so"):
            older.unlink()
        return Path(scratch, "library").replace(folder / name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compile the kernel.")
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent)
    parser.add_argument("--strict", action="store_true", help="make warnings errors")
    parser.add_argument("--sanitize", action="store_true", help="check every access and operation as it runs")
    arguments = parser.parse_args()
    print(build(arguments.folder, _STRICT * arguments.strict + _SANITIZED * arguments.sanitize))  # noqa: T201
