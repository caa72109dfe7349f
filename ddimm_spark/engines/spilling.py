"""How the in-process engine keeps within its memory: values are held while they fit, and otherwise go to disk."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cached_property, partial
from typing import IO, Any

from ddimm_spark.errors import ELSEWHERE, DDIMMError, first_line, room_for

Stored = Callable[[], Any]  # gives a value back

_BYTES_AN_OBJECT = 100


class Memory:
    """An allowance of bytes. What a value takes of it comes back when nothing refers to that value's holder."""

    def __init__(self, n_bytes: int) -> None:
        self.left, self._lock = n_bytes, threading.RLock()  # a holder may be collected while the lock is held

    def held(self, value: Any, n_bytes: int) -> Stored | None:
        """Hold a value in memory, or give None if there is no room."""
        with self._lock:
            if n_bytes > self.left:
                return None
            self.left -= n_bytes
        holder = partial(_itself, value)
        weakref.finalize(holder, self._give_back, n_bytes)
        return holder

    def _give_back(self, n_bytes: int) -> None:
        with self._lock:
            self.left += n_bytes

    def stored(self, value: Any) -> Stored:
        """Keep a value in memory, or else on disk."""
        return self.held(value, _size(value)) or self._written(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))

    @cached_property
    def _file(self) -> IO[bytes]:
        """The file for what does not fit. It has no name, so it goes with the process however that ends."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _written(self, data: bytes) -> Stored:
        try:
            with self._lock, room_for(len(data), tempfile.gettempdir(), "The data do not fit in memory. " + ELSEWHERE):
                start = self._file.seek(0, 2)
                self._file.write(data)
                self._file.flush()
        except OSError as error:
            raise DDIMMError(
                f"The data do not fit in memory, and {tempfile.gettempdir()} cannot take them ({first_line(error)}). "
                + ELSEWHERE
            ) from None
        return partial(self._read, start, len(data))

    def _read(self, start: int, n_bytes: int) -> Any:
        with self._lock:
            self._file.seek(start)
            data = self._file.read(n_bytes)
        return pickle.loads(data)


def _itself(value: Any) -> Any:
    return value


def _size(value: Any) -> int:
    """Count the bytes of the arrays within a value."""
    if hasattr(value, "nbytes"):
        return value.nbytes + _BYTES_AN_OBJECT
    if isinstance(value, dict):
        return sum(map(_size, value.values()))
    if isinstance(value, tuple | list | set):
        return sum(map(_size, value))
    return _size(vars(value)) if is_dataclass(value) else _BYTES_AN_OBJECT
