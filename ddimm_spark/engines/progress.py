"""Progress lines on standard error, for steps that take long enough to need them."""

import sys
import time

_SECONDS_TO_FIRST_LINE = 1
_SECONDS_BETWEEN_LINES = 2


def say(message: str) -> None:
    sys.stderr.write(f"ddimm: {message}\n")
    sys.stderr.flush()


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self._since = time.monotonic()
        self._said: tuple[str, int] | None = None

    def update(self, step: str, done: int, total: int) -> None:
        now = time.monotonic()
        wait = _SECONDS_TO_FIRST_LINE if self._said is None else _SECONDS_BETWEEN_LINES
        if self.shown and now - self._since > wait and (step, done) != self._said:
            self._since = now
            self._said = (step, done)
            say(f"{step}, {done:,} of {total:,} tasks")
