"""Paths and URIs, on any file system that Arrow reaches."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from ddimm_spark.errors import InputError, first_line, room_for, without_secrets
from ddimm_spark.sources.hadoop import Client, ClientHandler, NativeClient
from ddimm_spark.sources.patterns import WILDCARD

_ORIGIN = r"s3[an]?://[^/@:]*:[^@]*@[^/?]*|[a-zA-Z][\w+.-]+:(?://[^/?]*|(?=/))"  # S3's secret keys may hold a slash
_URI = re.compile(rf"(?P<origin>{_ORIGIN})(?P<path>.*?)(?P<query>\?[\w.-]+=.*)?")
_OBJECT_STORES = ("s3", "gcs", "abfs")
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_PROFILE")
_REMEDIES = {
    "dbfs": "On Databricks, write /Volumes/... or /dbfs/... in place of dbfs:/.",
    "hdfs": "Install hdfs-native (this package's 'hdfs' extra), for the driver and the executors alike.",
}
HADOOP_SCHEMES = ("hdfs:", "viewfs:")

# The last resort for an address. The engines add Spark's own client, which executors lack.
clients_of_the_driver: list[Callable[[str], Client | None]] = []

# A place is named without its secrets. This process can still open it, and what is under it, by that name.
_with_secrets: dict[tuple[str, str], str] = {}  # by the public address and the path


class UnreachableError(InputError):
    """Arrow has no driver for this file system, though Spark may."""


class Store(NamedTuple):
    """A file system by its address. Arrow's own objects cannot be sent to executors with another version of it."""

    address: str = ""  # a URI of the root, with any secrets; empty for the local disk
    endpoint: str | None = None  # of S3, from the environment of the driver
    region: str | None = None

    @classmethod
    def at(cls, address: str, path: str = "") -> Store:
        public = without_secrets(address)
        folders = [PurePosixPath(path), *PurePosixPath(path).parents]
        if public != address:
            _with_secrets[public, str(folders[0])] = address
        else:
            address = next(filter(None, (_with_secrets.get((public, str(folder))) for folder in folders)), address)
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        if not (endpoint and re.fullmatch(r"s3[an]?://[^@?]*", address)):
            return cls(address)
        return cls(address, endpoint, os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"))

    def __repr__(self) -> str:
        return f"Store({without_secrets(self.address)!r})"


@cache
def _opened(store: Store, _keys: tuple[str | None, ...]) -> tuple[fs.FileSystem, str]:
    """The file system, and its own path for the root: a bucket or a container. Hadoop's s3a:// is read as s3://."""
    if not store.address:
        return fs.LocalFileSystem(), ""
    address = re.sub(r"^s3[an]:", "s3:", store.address)
    if store.endpoint:  # Arrow's own URI parser would ask Amazon for the bucket's region
        system = fs.S3FileSystem(endpoint_override=store.endpoint, region=store.region or "us-east-1")
        return system, address.removeprefix("s3://").rstrip("/")
    try:
        system, root = fs.FileSystem.from_uri(address)
    except (pa.ArrowException, OSError):
        if (client := _hadoop_client(store.address)) is None:
            raise
        return fs.PyFileSystem(ClientHandler(client)), ""
    return system, root.rstrip("/")


def _hadoop_client(address: str) -> Client | None:
    if address.startswith(HADOOP_SCHEMES):
        with suppress(ImportError):
            return NativeClient(address)
    return next(filter(None, (make(address) for make in clients_of_the_driver)), None)


def _open(store: Store, uri: str | None = None) -> tuple[fs.FileSystem, str]:
    """Open a store's file system. It is cached by the keys, since a client keeps those that it started with."""
    try:
        return _opened(store, tuple(map(os.environ.get, _AWS_KEYS)))
    except (pa.ArrowException, OSError) as error:
        remedy = _REMEDIES.get(store.address.partition(":")[0], "Check the address.")
        place = without_secrets(uri or store.address)
        raise UnreachableError(f"Cannot open {place}: {first_line(error)}. {remedy}") from None


def _unescaped(path: str) -> str:
    """Decode a path's %-escapes, except in Hive's key=value folders."""
    return "/".join(name if "=" in name else unquote(name) for name in path.split("/"))


@dataclass(frozen=True)
class Location:
    store: Store
    path: str  # as its file system has it

    @classmethod
    def of(cls, uri: str | os.PathLike[str]) -> Location:
        """Find the place that a URI names. A plain path is local."""
        uri = os.fspath(uri)
        if uri.startswith("file://"):
            uri = uri.removeprefix("file://").removeprefix("localhost")
            uri = uri if Path(uri).exists() else _unescaped(uri)
        if not (parts := _URI.fullmatch(uri)):
            return cls(Store(), Path(os.path.expanduser(uri)).absolute().as_posix())  # noqa: PTH111
        store = Store.at(f"{parts['origin']}/{parts['query'] or ''}", parts["path"])
        system, root = _open(store, uri)
        path = (root + _unescaped(parts["path"])).rstrip("/")
        return cls(store, path.lstrip("/") if system.type_name in _OBJECT_STORES else path)

    @property
    def system(self) -> fs.FileSystem:
        return _open(self.store)[0]

    def __truediv__(self, name: str) -> Location:
        return self.at(f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        """Give the path or URI without its secrets."""
        if self.is_local:
            return self.path
        root, mark, query = without_secrets(self.store.address).partition("?")
        return root + self.path.removeprefix(_open(self.store)[1]).lstrip("/") + mark + query

    def at(self, path: str) -> Location:
        return replace(self, path=path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def parent(self) -> Location:
        return self.at(str(PurePosixPath(self.path).parent))

    def before_wildcards(self) -> Location:
        """Give the folder in which a pattern begins. A name with brackets in it is no pattern if it exists."""
        names = self.path.split("/")
        for at, name in enumerate(names):
            if WILDCARD.search(name) and not self.at("/".join(names[: at + 1])).exists():
                return self.at("/".join(names[:at]))
        return self

    @property
    def resolved(self) -> Location:
        """The same place with no symbolic link in its path."""
        return self.at(Path(os.path.realpath(self.path)).as_posix()) if self.is_local else self

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, fs.LocalFileSystem)

    @property
    def in_object_store(self) -> bool:
        return self.system.type_name in _OBJECT_STORES

    @property
    def hadoop_client(self) -> str | None:
        """The name of the Hadoop client that reaches this place, if one does."""
        if isinstance(self.system, fs.PyFileSystem):
            return self.system.handler.get_type_name()
        return "libhdfs" if self.system.type_name == "hdfs" else None

    @property
    def only_on_driver(self) -> bool:
        return self.hadoop_client not in (None, "libhdfs", NativeClient.name)

    @property
    def info(self) -> fs.FileInfo:
        try:
            return self.system.get_file_info(self.path)
        except OSError as error:
            raise InputError(f"Cannot reach {self}: {first_line(error)}. Check the address and your access.") from None

    def exists(self) -> bool:
        return self.info.type != fs.FileType.NotFound

    def children(self, recursive: bool = False) -> list[fs.FileInfo]:
        listed = self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True, recursive=recursive))
        return sorted(listed, key=lambda info: info.path)

    def make_folder(self) -> None:
        """Make the folder, except in an object store: that would touch the bucket, which the keys may not cover."""
        if not self.in_object_store:
            self.system.create_dir(self.path)

    def delete(self) -> None:
        if (info := self.info).type != fs.FileType.NotFound:
            (self.system.delete_file if info.is_file else self.system.delete_dir)(self.path)

    def read(self) -> bytes:
        with self.system.open_input_stream(self.path, compression=None) as stream:
            return stream.read()

    def write(self, fill: Callable[[pa.NativeFile], object]) -> None:
        """Write a file that appears whole or not at all. An object store does so by itself."""
        by_rename = not self.in_object_store
        target = self.parent / f".{self.name}.{uuid.uuid4().hex}.tmp" if by_rename else self
        buffer = pa.BufferOutputStream()
        fill(buffer)
        content = buffer.getvalue()
        with room_for(content.size, self.parent, "Make room there, or write somewhere else."):
            try:
                with self.system.open_output_stream(target.path, compression=None) as stream:
                    stream.write(content)
            except OSError:
                if by_rename:
                    with suppress(OSError, InputError):
                        target.delete()
                raise
        if self.hadoop_client == "libhdfs":  # whose rename does not replace a file
            self.delete()
        if by_rename:
            self.system.move(target.path, self.path)

    def write_text(self, text: str) -> None:
        self.write(lambda stream: stream.write(text.encode()))
