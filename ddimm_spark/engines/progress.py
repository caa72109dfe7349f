"""Progress lines on standard error, for steps that take long enough to need them."""

import sys
import time


def say(message: str) -> None:
    sys.stderr.write(f"ddimm: {message}\n")
    sys.stderr.flush()


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown, self._since, self._said = shown, time.monotonic(), ("", -1)

    def update(self, step: str, done: int, total: int) -> None:
        """The first line comes after a second; later ones at most every two."""
        now = time.monotonic()
        if self.shown and now - self._since > (2 if self._said[0] else 1) and (step, done) != self._said:
            self._since, self._said = now, (step, done)
            say(f"{step}, {done:,} of {total:,} tasks")
