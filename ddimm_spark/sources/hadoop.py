"""Hadoop's file systems for Arrow, where libhdfs is missing. `ClientHandler` makes one of a client's few operations."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, Protocol

import pyarrow as pa
from pyarrow import fs

from ddimm_spark.errors import first_line


class Client(Protocol):
    """The few operations on a file system. They fail with OSError, or the subclass that names the cause."""

    name: str

    def info(self, path: str) -> fs.FileInfo: ...

    def children(self, path: str) -> Iterable[fs.FileInfo]: ...

    def make_folder(self, path: str) -> None: ...

    def delete(self, path: str) -> None: ...

    def rename(self, source: str, target: str) -> None:
        """Move a file, and replace any that is in its way."""

    def open(self, path: str) -> Any:
        """A file that can `read`, `seek` and `tell`."""

    def write(self, path: str, content: bytes) -> None: ...


def file_info(path: str, is_folder: bool, size: int, milliseconds: int) -> fs.FileInfo:
    if is_folder:
        return fs.FileInfo(path, fs.FileType.Directory)
    return fs.FileInfo(path, fs.FileType.File, size=size, mtime_ns=milliseconds * 1_000_000)


class ClientHandler(fs.FileSystemHandler):
    """What Arrow asks of a file system, as far as this package uses it."""

    def __init__(self, client: Client) -> None:
        self.client = client

    def get_type_name(self) -> str:
        return self.client.name

    def normalize_path(self, path: str) -> str:
        return path or "/"

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        return [self._info(self.normalize_path(path)) for path in paths]

    def _info(self, path: str) -> fs.FileInfo:
        try:
            return self.client.info(path)
        except FileNotFoundError:
            return fs.FileInfo(path, fs.FileType.NotFound)

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        folder = self._info(self.normalize_path(selector.base_dir))
        return list(self._below(folder, selector.recursive))

    def _below(self, folder: fs.FileInfo, recursive: bool) -> Iterator[fs.FileInfo]:
        for child in self.client.children(folder.path) if folder.type == fs.FileType.Directory else ():
            yield child
            if recursive:
                yield from self._below(child, recursive)

    def create_dir(self, path: str, recursive: bool) -> None:
        self.client.make_folder(self.normalize_path(path))

    def delete_file(self, path: str) -> None:
        self.client.delete(path)

    def move(self, source: str, target: str) -> None:
        self.client.rename(source, target)

    def open_input_file(self, path: str) -> pa.NativeFile:
        return pa.PythonFile(self.client.open(path), mode="r")

    def open_output_stream(self, path: str, metadata: Any) -> pa.NativeFile:
        return pa.PythonFile(_WrittenOnClosing(self.client, path), mode="w")

    def _unused(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    delete_dir, open_input_stream = delete_file, open_input_file
    copy_file = delete_dir_contents = delete_root_dir_contents = open_append_stream = _unused


class _WrittenOnClosing(io.BytesIO):
    def __init__(self, client: Client, path: str) -> None:
        super().__init__()
        self.client, self.path = client, path

    def close(self) -> None:
        if not self.closed:
            content = self.getvalue()
            super().close()
            self.client.write(self.path, content)


class NativeClient:
    """The hdfs-native package, which needs no Java. It reads the cluster's settings from HADOOP_CONF_DIR."""

    name = "hdfs-native"

    def __init__(self, address: str) -> None:
        """Raises ImportError without the package."""
        self._module = import_module("hdfs_native")
        origin = address.partition("?")[0].removesuffix("/")
        with _as_os_error():
            self._client = self._module.Client(None if origin.endswith(("//", ":")) else origin)

    def info(self, path: str) -> fs.FileInfo:
        with _as_os_error():
            return _described(self._client.get_file_info(path))

    def children(self, path: str) -> list[fs.FileInfo]:
        with _as_os_error():
            return list(map(_described, self._client.list_status(path)))

    def make_folder(self, path: str) -> None:
        with _as_os_error():
            self._client.mkdirs(path, create_parent=True)

    def delete(self, path: str) -> None:
        with _as_os_error():
            self._client.delete(path, recursive=True)

    def rename(self, source: str, target: str) -> None:
        with _as_os_error():
            self._client.rename(source, target, overwrite=True)

    def open(self, path: str) -> Any:
        with _as_os_error():
            return self._client.read(path)

    def write(self, path: str, content: bytes) -> None:
        """Write a file but make no parent, so that a task of an abandoned job cannot bring its folder back."""
        options = self._module.WriteOptions(overwrite=True, create_parent=False)
        with _as_os_error(), self._client.create(path, options) as file:
            file.write(content)


def _described(status: Any) -> fs.FileInfo:
    return file_info(status.path, status.isdir, status.length, status.modification_time)


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise os_error(str(error)) from None


def os_error(message: str) -> OSError:
    """Make Python's error from the text of one of Hadoop's exceptions."""
    if "FileNotFoundException" in message or "ParentNotDirectoryException" in message:
        return FileNotFoundError(first_line(OSError(message)))
    is_denied = "AccessControlException" in message or "AccessDeniedException" in message
    return (PermissionError if is_denied else OSError)(first_line(OSError(message)))
