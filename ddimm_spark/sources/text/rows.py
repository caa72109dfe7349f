"""Finding where rows begin in the middle of a delimited file, so that tasks can share it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import IO

_LOOKED_AT = 1 << 18  # bytes, at a time
_LONGEST_FIRST_LINE = 1 << 20  # of a part
_LINES_SAMPLED = 200
_IN_A_ROW = 4


@dataclass(frozen=True)
class WholeRows:
    """Finds where rows begin. A line may begin inside a quoted value, but not several well-formed lines in a row.

    If they do, the part before ends in an unclosed quotation, and is refused.
    """

    delimiter: bytes
    width: int

    @cached_property
    def _row(self) -> re.Pattern[bytes]:
        between = re.escape(self.delimiter)
        value = b'(?:"(?:[^"]|"")*+"|[^"%s]*+)' % between
        return re.compile(b"%s(?:%s%s){%d}\r?" % (value, between, value, self.width - 1))

    def are_common_in(self, text: bytes) -> bool:
        marks = "".join("x" if self._row.fullmatch(line) else " " for line in text.split(b"\n")[-_LINES_SAMPLED:-1])
        return self.width > 1 and "x" * _IN_A_ROW in marks

    def first_after(self, stream: IO[bytes], place: int) -> int:
        """Find where the first such lines begin after this place, or else the end of the file."""
        if place == 0:
            return 0
        stream.seek(place)
        rest = b""
        at_a_start = False
        starts: list[int] = []
        while more := stream.read(_LOOKED_AT):
            *lines, rest = (rest + more).split(b"\n")
            for line in lines:
                is_row = at_a_start and len(line) <= _LONGEST_FIRST_LINE and self._row.fullmatch(line)
                starts = [*starts, place] if is_row else []
                if len(starts) == _IN_A_ROW:
                    return starts[0]
                place = place + len(line) + 1
                at_a_start = True
            if len(rest) > _LONGEST_FIRST_LINE:
                place = place + len(rest)
                rest = b""
                at_a_start = False
        return place + len(rest)

    def within(self, stream: IO[bytes], start: int, stop: int) -> bytes:
        """Read the rows of one part. Neighbours find the same edge, so each row is read once."""
        start, stop = self.first_after(stream, start), self.first_after(stream, stop)
        stream.seek(start)
        return stream.read(stop - start)

    def lines_before(self, stream: IO[bytes], start: int) -> int:
        stop = self.first_after(stream, start)
        stream.seek(0)
        return sum(stream.read(min(_LOOKED_AT, stop - at)).count(b"\n") for at in range(0, stop, _LOOKED_AT))
