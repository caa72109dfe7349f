"""Numbers and dates written as text, and the conventions that a sample of them shows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError

BINARY = {"no": 0, "yes": 1, "false": 0, "true": 1, "n": 0, "y": 1, "f": 0, "t": 1, "0": 0, "1": 1}

NO_ANSWER = re.compile(
    r"(?i)\b(don.?t know|do not know|dk\b|refus|declined|no answer|not (applicable|asked|ascertained|stated)|n/a\b|"
    r"missing|unknown|prefer not)"
)

_FIRST_YEAR_OF_FOUR_DIGITS = 1000
_GROUPING = "[ '\u00a0\u202f\u2019]"
NUMBER_LIKE = rf"(?i)^[-+−]?((\d+({_GROUPING}\d{{3}})*([.,]\d{{3}})*[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf|infinity)$"
DATE_LIKE = (
    r"(?i)^(\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ]?[a-z]{3,9}[- ]?\d{2,4}|[a-z]{3,9} \d{1,2}, \d{4})([ T].*)?$"
)
CLOCK_LIKE = r"(?i)^(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?$"
ZONED = r"\d:\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$"
_IN_UTC = r" ?(UTC|GMT)$"
_UNIT = re.compile(
    r"[-+−(]?([$€£¥₹] ?|[A-Z]{1,2}\$ ?)?[-+−]?[\d.,]*\d(?:[ \u00a0]?([%‰$€£¥]|°? ?[^\W\d]{0,7}(?:/\w+)?))?"
)
_DAYS = [
    *(f"{a}{mark}{b}{mark}{year}" for mark in "/-" for a, b in (("%d", "%m"), ("%m", "%d")) for year in ("%Y", "%y")),
    *("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
]
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def is_number(word: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word) is not None


def is_date(word: str, pattern: str) -> bool:
    try:
        return datetime.strptime(word, pattern).year >= _FIRST_YEAR_OF_FOUR_DIGITS  # noqa: DTZ007
    except ValueError:
        return False


def matching(words: pa.Array, pattern: str) -> pa.Array:
    return words.filter(pc.match_substring_regex(words, pattern))


def unit_of(word: str) -> str | None:
    """The % of 11%, the $ of $10 or the kg of 10 kg. Empty for a bare number, and None for what is no number."""
    match = _UNIT.fullmatch(word)
    return None if match is None else (match[1] or match[2] or "").strip()


def decimal_mark(samples: dict[str, pa.Array], delimiter: str) -> tuple[str, dict[str, str]]:
    """The decimal mark of a file, from the words of its number columns, and any column's warning about it.

    1,234 alone settles nothing. Nor does 1.234 beside semicolons, or beside tabs in a column that also has 987.
    """
    unsure = {}
    doubtful = {}
    sure = set()
    for name, words in samples.items():
        for mark, other in ((".", ","), (",", ".")):
            marked = matching(words, rf"^[^{mark}]*\d?[{mark}]\d+([eE][-+]?\d+)?$")
            marked = matching(marked, NUMBER_LIKE)
            grouped = matching(marked, rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
            has_hundreds = len(matching(words, r"^[-+]?\d{3}$")) > 0
            if len(grouped) < len(marked):
                sure.add(mark)
            elif len(grouped) and (mark == "," or delimiter == ";" or (delimiter != "," and has_hundreds)):
                unsure[name] = grouped[0].as_py()
            elif len(grouped) and (delimiter != "," or has_hundreds):
                doubtful[name] = grouped[0].as_py()
            if len(matching(words, rf"^[-+]?\d{{1,3}}([{mark}]\d{{3}}){{2,}}$")):
                sure.add(other)
    if sure:
        return "," if sure == {","} or (len(sure) == 2 and delimiter == ";") else ".", {}
    if unsure:
        name, word = next(iter(unsure.items()))
        raise InputError(
            f"{word!r} in {name} is ambiguous: the mark may be decimal or group thousands. "
            "Name the decimal mark with --decimal '.' or --decimal ','."
        )
    advice = "was read as a decimal. If the point groups thousands, give --decimal ','."
    return ".", {name: f"{word!r} in {name} {advice}" for name, word in doubtful.items()}


def seconds(words: pa.Array, name: str) -> Array:
    """Count the seconds in times of day and durations, such as 08:30, 8:30 PM or 26:15:00."""

    def parsed(word: str) -> float:
        if (match := re.match(CLOCK_LIKE, word)) is None:
            raise InputError(
                f"{name} is a column of times such as 08:30 but holds {word!r}. Correct it, or declare it with "
                f"--missing '{name}={word}'."
            )
        minus, hours, minutes, rest, half = match.groups()
        hour = int(hours) if half is None else int(hours) % 12 + (12 if half.lower() == "p" else 0)
        total = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
        return -total if minus else total

    return np.array([np.nan if word is None else parsed(word) for word in words.to_pylist()], dtype=float)


def times_of_day(seconds: Array) -> Array:
    """Write seconds as 08:30, with the seconds and their fractions where some time has them."""
    ticks = np.rint(np.abs(seconds) * 1e6).astype(np.int64)
    length = 0  # of the part after the minutes
    if (ticks % 60_000_000).any():
        length = len(":00.000000") if (ticks % 1_000_000).any() else len(":00")

    def written(tick: int, is_negative: bool) -> str:
        minutes, rest = divmod(tick, 60_000_000)
        return f"{'-' * is_negative}{minutes // 60:02}:{minutes % 60:02}" + f":{rest / 1e6:09.6f}"[:length]

    return np.array(list(map(written, ticks.tolist(), (seconds < 0).tolist())), dtype=str)


def numbers(words: pa.Array, decimal: str, name: str, advice: str) -> Array:
    """Parse trimmed words, some of them null. A spreadsheet writes a negative number in brackets."""
    words = pc.replace_substring_regex(words, r"^\(([.,]?\d[\d.,]*)\)$", r"-\1")
    group = "[,]" if decimal == "." else "[.]"
    grouping = f"({group}|{_GROUPING})"
    whole = rf"(\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    valid = rf"(?i)^[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|inf|infinity)$"
    if len(invalid := words.filter(pc.invert(pc.match_substring_regex(words, valid)))):
        word = invalid[0].as_py()
        if re.match(NUMBER_LIKE, word):
            advice = f" The decimal mark was taken to be {decimal!r}; --decimal sets it."
        raise InputError(
            f"{name} is a column of numbers but holds {word!r}. Correct it, or declare it with "
            f"--missing '{name}={word}'.{advice}"
        )
    plain = pc.replace_substring(pc.replace_substring_regex(words, rf"{grouping}|^\+", ""), "−", "-")
    return pc.replace_substring(plain, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def date_format(words: Sequence[str], name: str) -> str | None:
    """The one format that fits these words; None for ISO 8601."""
    if re.match(r"\d{4}-\d\d-\d\d", words[0]):
        return None

    words = [re.sub(_IN_UTC, "", word) for word in words]
    patterns = [day + clock for day in _DAYS for clock in _CLOCKS if is_date(words[0], day + clock)]
    if not patterns:
        raise InputError(
            f"{name} holds the date {words[0]!r} in an unknown form. Give its --date-format, as '%d/%m/%Y'."
        )
    for word in words:
        if len(patterns) == 1:
            break
        patterns = [pattern for pattern in patterns if is_date(word, pattern)] or patterns
    if len(patterns) > 1 and "%m" in patterns[0]:
        choices = " or ".join(f"--date-format '{pattern}'" for pattern in patterns)
        raise InputError(f"The date {words[0]!r} in {name} is ambiguous: day or month may come first. Give {choices}.")
    return patterns[0]


def dates(words: pa.Array, pattern: str | None, name: str) -> Array:
    """Parse dates and times. Those with a zone are turned to UTC."""
    if pattern is None or not re.search("%[zZ]|UTC|GMT", pattern):
        words = pc.replace_substring_regex(words, _IN_UTC, "")
    if pattern is None:
        with suppress(pa.ArrowInvalid):  # Arrow is faster, and reaches the year 9999 with any pandas
            return words.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    import pandas as pd  # noqa: PLC0415 - executors import it only for unusual dates

    written = words.to_pandas()
    parsed = pd.to_datetime(written, format=pattern or "ISO8601", errors="coerce", utc=True)
    if len(invalid := written[parsed.isna() & written.notna()]):
        word = invalid.iloc[0]
        raise InputError(
            f"{name} is a column of dates ({pattern or 'ISO 8601'}) but holds {word!r}. "
            f"Correct it, give --date-format, or declare it with --missing '{name}={word}'."
        )
    return np.asarray(parsed.dt.tz_localize(None), dtype="datetime64[us]")
