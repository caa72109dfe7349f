"""The digest of each of a run's parts, by which a changed one is known. Runs of earlier releases have none."""

from __future__ import annotations

import hashlib

from ddimm_spark.engines.base import Engine
from ddimm_spark.errors import InputError
from ddimm_spark.sources.files import reading
from ddimm_spark.sources.location import Location


def of(parts: Location, engine: Engine | None) -> dict[str, str]:
    """Give the digest of each file in a folder, by its path there. With an engine, its executors read the files."""
    infos = [info for info in parts.children(recursive=True) if info.is_file]
    files = [parts.at(info.path) for info in infos]
    if engine is None:
        digests = list(map(_of_file, files))
    else:
        digests = engine.spread(files, sum(info.size for info in infos)).map(_of_file).collect("storing")
    return {path.removeprefix(f"{parts.path}/"): digest for path, digest in sorted(digests)}


def _of_file(file: Location) -> tuple[str, str]:
    with reading(file):
        return file.path, hashlib.sha256(file.read()).hexdigest()


def checked(content: bytes, file: Location, digest: str | None) -> bytes:
    if digest is not None and hashlib.sha256(content).hexdigest() != digest:
        raise InputError(
            f"{file} has changed since the run was stored: it is damaged, or another run's. Restore it, or fit again."
        )
    return content
