"""The Hadoop client in Spark's own Java, for file systems that nothing in Python reaches. Only the driver has it."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyarrow import fs
from pyspark import SparkContext

from ddimm_spark.sources.hadoop import file_info, os_error

_BYTES_A_CALL = 4 << 20


class SparksClient:
    name = "Spark's Hadoop client"

    def __init__(self, address: str) -> None:
        """Connect to the file system at this address. Java must be running."""
        jvm: Any = SparkContext._jvm
        context: Any = SparkContext._active_spark_context
        spark, self._hadoop = jvm.org.apache.spark, jvm.org.apache.hadoop.fs
        with _as_os_error():
            if context is None:
                settings = spark.deploy.SparkHadoopUtil.get().newConfiguration(spark.SparkConf())
            else:
                settings = context._jsc.hadoopConfiguration()
            self._system = self._hadoop.Path(address).getFileSystem(settings)

    def _path(self, path: str) -> Any:
        return self._hadoop.Path(None, None, path)

    def info(self, path: str) -> fs.FileInfo:
        with _as_os_error():
            return _described(self._system.getFileStatus(self._path(path)))

    def children(self, path: str) -> list[fs.FileInfo]:
        with _as_os_error():
            return list(map(_described, self._system.listStatus(self._path(path))))

    def make_folder(self, path: str) -> None:
        with _as_os_error():
            self._system.mkdirs(self._path(path))

    def delete(self, path: str) -> None:
        with _as_os_error():
            self._system.delete(self._path(path), True)

    def rename(self, source: str, target: str) -> None:
        """Move a file. Hadoop's rename does not replace one, and says only that it failed."""
        paths = self._path(source), self._path(target)
        with _as_os_error():
            if self._system.exists(paths[0]) and self._system.isFile(paths[1]):
                self._system.delete(paths[1], False)
            if not self._system.rename(*paths):
                raise OSError(f"{source} could not be renamed")

    def open(self, path: str) -> Any:
        size = self.info(path).size
        with _as_os_error():
            return _JavaFile(self._system.open(self._path(path)), size)

    def write(self, path: str, content: bytes) -> None:
        with _as_os_error():
            stream = self._system.create(self._path(path), True)
            try:
                for start in range(0, len(content), _BYTES_A_CALL):
                    stream.write(content[start : start + _BYTES_A_CALL])
            finally:
                stream.close()


class _JavaFile(io.RawIOBase):
    def __init__(self, stream: Any, size: int) -> None:
        self.stream, self.size, self.place = stream, size, 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.place

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.place = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.place, io.SEEK_END: self.size}[whence]
        return self.place

    def read(self, size: int = -1) -> bytes:
        start = min(self.place, self.size)
        self.place = self.size if size < 0 else min(start + size, self.size)
        with _as_os_error():
            self.stream.seek(start)
            counts = (min(_BYTES_A_CALL, self.place - at) for at in range(start, self.place, _BYTES_A_CALL))
            return b"".join(self.stream.readNBytes(count) for count in counts)

    def close(self) -> None:
        if not self.closed:
            super().close()
            self.stream.close()


def _described(status: Any) -> fs.FileInfo:
    path = status.getPath().toUri().getPath()
    return file_info(path, status.isDirectory(), status.getLen(), status.getModificationTime())


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        raise os_error(error.java_exception.toString()) from None
