"""Paths and URIs, on any file system that Arrow reaches."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import pyarrow as pa
from pyarrow import fs

from ddimm_spark.errors import InputError, first_line


class UnreachableError(InputError):
    """Arrow has no driver for this file system, though Spark may."""


@dataclass(frozen=True)
class Location:
    system: fs.FileSystem
    path: str
    scheme: str = ""
    query: str = ""  # such as an endpoint, which must not be lost when the place is named again

    @classmethod
    def of(cls, uri: str | os.PathLike[str]) -> Location:
        """A plain path is local. Hadoop's s3a:// and s3n:// are read as s3://."""
        uri = os.fspath(uri).removeprefix("file://")
        if not (match := re.match(r"([a-zA-Z][\w+.-]+):/", uri)):
            return cls(fs.LocalFileSystem(), Path(uri).expanduser().absolute().as_posix())
        scheme = match[1]
        if scheme in ("s3a", "s3n"):
            uri = "s3" + uri[3:]
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        if uri.startswith("s3://") and (endpoint or region) and not re.search(r"^s3://[^/]*@|\?\w+=", uri):
            # Arrow's own URI parser would ask Amazon for the bucket's region, even with another endpoint.
            system = fs.S3FileSystem(endpoint_override=endpoint, region=region or "us-east-1")
            return cls(system, uri[5:].rstrip("/"), "s3://")
        try:
            system, path = fs.FileSystem.from_uri(uri)
        except (pa.ArrowException, OSError) as error:
            reason = without_secrets(first_line(error))
            raise UnreachableError(
                f"Cannot open {without_secrets(uri)}: {reason}. If Spark can read it, use --engine spark."
            ) from None
        host = re.match(r"\w+://[^/]*", without_secrets(uri))
        prefix = host[0] if host and path.startswith("/") else f"{scheme}://"
        return cls(system, path.rstrip("/"), prefix, "".join(uri.partition("?")[1:]))

    def __truediv__(self, name: str) -> Location:
        return self.at(f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.scheme + self.path + self.query

    def at(self, path: str) -> Location:
        return replace(self, path=path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def parent(self) -> Location:
        return self.at(str(PurePosixPath(self.path).parent))

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, fs.LocalFileSystem)

    @property
    def info(self) -> fs.FileInfo:
        try:
            return self.system.get_file_info(self.path)
        except OSError as error:
            raise InputError(f"Cannot reach {self}: {first_line(error)}. Check the address and your access.") from None

    def exists(self) -> bool:
        return self.info.type != fs.FileType.NotFound

    def children(self, recursive: bool = False) -> list[fs.FileInfo]:
        found = self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True, recursive=recursive))
        return sorted(found, key=lambda info: info.path)

    def read(self) -> bytes:
        with self.system.open_input_stream(self.path, compression=None) as stream:
            return stream.read()

    def write(self, fill: Callable[[pa.NativeFile], object]) -> None:
        """Write a file that appears whole or not at all. An object store does so by itself."""
        by_rename = self.system.type_name not in ("s3", "gcs", "abfs")
        target = self.parent / f".{self.name}.{uuid.uuid4().hex}.tmp" if by_rename else self
        buffer = pa.BufferOutputStream()
        fill(buffer)
        with self.system.open_output_stream(target.path, compression=None) as stream:
            stream.write(buffer.getvalue())
        if by_rename:
            self.system.move(target.path, self.path)

    def write_text(self, text: str) -> None:
        self.write(lambda stream: stream.write(text.encode()))


def without_secrets(uri: str) -> str:
    return re.sub(r"://[^/@]*:[^@]*@", "://", uri)
