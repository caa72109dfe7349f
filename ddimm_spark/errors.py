"""The exceptions that the package raises, and helpers that word them."""

import errno
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

ELSEWHERE = "Set TMPDIR to a folder with more room."

_LONGEST_LINE = 300
_LONGEST_MESSAGE = 2000

# Of Arrow's file systems: these say where a store is, and not who may use it.
_HARMLESS_PARAMETERS = {
    *("region", "scheme", "endpoint_override", "allow_bucket_creation", "allow_bucket_deletion", "allow_delayed_open"),
    *("tls_ca_file_path", "tls_ca_dir_path", "tls_verify_certificates", "smart_defaults"),
    *("blob_storage_authority", "dfs_storage_authority", "enable_tls", "credential_kind", "background_writes"),
    *("project_id", "location", "retry_limit_seconds", "user", "replication", "buffer_size", "default_block_size"),
}


class DDIMMError(Exception):
    """Base of every error raised here. The message is complete without a traceback."""

    def __init__(self, message: str = "") -> None:
        """A huge value of the user's loses its middle."""
        if len(message) > _LONGEST_MESSAGE:
            message = f"{message[: _LONGEST_MESSAGE // 4]} … {message[-_LONGEST_MESSAGE // 4 :]}"
        super().__init__(message)


class InputError(DDIMMError, ValueError):
    """The data or the options are at fault."""


class FitError(InputError):
    """The data were read, but they cannot support this model with these cuts."""


class LateTextError(InputError):
    """A category has words that its first rows did not show: it began with numbers, or with other `visits`."""

    def __init__(self, column: str = "", visits: tuple[str, ...] = ()) -> None:
        super().__init__(column)
        self.column = column
        self.visits = visits

    def __str__(self) -> str:
        if self.visits:
            return (
                f"{self.column} holds {self.visits[0]!r}, which its first rows lack. Store it as an ordered category."
            )
        return f"{self.column} begins with numbers and goes on with text. Put a row with text first."


class NoRootError(FitError):
    """One cell's equations have no root, or cannot be solved alone. Those of all the cells together still may."""


class StalledError(NoRootError):
    """The search for a root gave up, which says nothing certain about the data."""


def is_full_disk(error: BaseException) -> bool:
    """Whether a write failed for lack of room. Arrow's errors may say so only in words."""
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return isinstance(error, OSError) and (is_full or "No space left on device" in str(error))


@contextmanager
def room_for(n_bytes: int | None, place: object, remedy: str) -> Iterator[None]:
    """Word a full disk, for writing this much there."""
    try:
        yield
    except OSError as error:
        if not is_full_disk(error):
            raise
        needed = "" if n_bytes is None else f", and at least {max(n_bytes / 1e6, 0.1):,.1f} MB more are needed"
        raise DDIMMError(f"The disk of {place} is full{needed}. {remedy}") from None


def listing(items: Iterable[object], most: int = 6, between: str = ", ") -> str:
    """The first few items, and a count of the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return between.join(words[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the choices."""
    by_lower = {word.lower(): word for word in known}
    near = get_close_matches(name.lower(), by_lower, n=1)
    if near:
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"Choose from: {listing(by_lower.values(), 12)}."


def first_line(error: BaseException) -> str:
    """The gist of another library's exception."""
    lines = without_secrets(str(error)).strip().splitlines()
    return lines[0][:_LONGEST_LINE].rstrip(".") if lines else type(error).__name__


def without_secrets(text: str) -> str:
    """Strip every URI in the text of its password, and of all parameters but those known to be harmless."""
    text = re.sub(r"(\babfss?://[^/:@\s]*):[^@\s]*@", r"\1@", text)  # there, the name before the @ is the container
    text = re.sub(r"(\bs3[an]?://)[^/@\s:]*:[^@\s]*@", r"\1", text)  # its secret keys may hold a slash
    text = re.sub(r"://[^/@\s:]*:[^/@\s]*@", "://", text)
    text = re.sub(r"(\bsc://[^\s;]*);[^\s'\"]*", r"\1", text)
    return re.sub(r"(\w://[^\n'\"]*?)\?([\w.-]+=[^\s'\"]*)", _harmless_parameters, text)


def _harmless_parameters(uri: re.Match[str]) -> str:
    kept = [pair for pair in uri[2].split("&") if pair.partition("=")[0] in _HARMLESS_PARAMETERS]
    return f"{uri[1]}?{'&'.join(kept)}" if kept else uri[1]


def check_known(names: Iterable[object], known: Collection[str], fault: str) -> None:
    """Refuse the first name that is not known. `fault` is a sentence with {name} in it."""
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{fault.replace('{name}', repr(unknown[0]))} {suggestion(str(unknown[0]), known)}")


def without_remedy(message: str) -> str:
    """The first sentence of one of our errors, which is its cause, with no full stop."""
    return message.partition(". ")[0].removesuffix(".")
