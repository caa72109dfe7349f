"""What a file format is given and must provide, and what the formats have in common."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import pyarrow as pa

from ddimm_spark.errors import InputError, first_line, listing, suggestion
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.declared import repeated
from ddimm_spark.sources.location import Location

T = TypeVar("T")


Constants = dict[str, str | None]  # columns whose one value in a file comes from its path


@dataclass(frozen=True)
class Files:
    """The files that a path names, for one format to open."""

    label: str  # for messages
    root: Location
    paths: Sequence[Location]
    options: Options
    constants: Callable[[Location, Collection[str]], Constants]  # of a file, given the names of its own columns
    main: bool = True  # false for a table of covariates
    sheet: str | None = None  # which table, of a file that holds several
    among_others: bool = False  # in a folder, where some files may be notes

    def name_of(self, file: Location) -> str:
        """Give a file's path from the root."""
        return file.path.removeprefix(self.root.path).lstrip("/")

    def choose(self, tables: Mapping[str, T]) -> T:
        """The sheet that is wanted. Covariates are not sought in the sheet of the responses."""
        name, wanted = self.paths[0].name, self.sheet
        if wanted is not None and wanted not in tables:
            raise InputError(f"{name} has no table {wanted!r} with data in it. {suggestion(wanted, tables)}")
        if not tables:
            raise InputError(f"{name} holds no table.")
        others = [sheet for sheet in tables if self.main or sheet != self.options.sheet] or list(tables)
        if wanted is None and len(others) > 1:
            remedy = "with --sheet" if self.main else f"as in '{name}#{others[0]}'"
            raise InputError(f"{name} holds several tables: {listing(tables)}. Choose one {remedy}.")
        return tables[others[0] if wanted is None else wanted]


@dataclass(frozen=True)
class Format:
    """A kind of file. `open` is given one file.

    If the format `takes_many`, it is given them all, and must add the columns from their paths itself.
    """

    suffixes: tuple[str, ...]
    open: Callable[[Files], Source]
    start: bytes | None = None  # how its files begin, which tells those with no suffix
    takes_many: bool = False
    has_sheets: bool = False


@contextmanager
def reading(file: Location) -> Iterator[None]:
    """Word a reader's failure. A remote I/O error passes through, so that Spark tries again."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"{file} is gone, or not visible to an executor. Put the data on shared storage, or use --engine local."
        ) from None
    except PermissionError:
        raise InputError(f"{file} cannot be read: permission denied.") from None
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and not file.is_local):
            raise
        raise unreadable(file, error) from None


@contextmanager
def writing_on_an_executor(folder: Location) -> Iterator[None]:
    """Word a task's failure to write in a folder that the driver has made."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"An executor cannot see {folder}. Put it on storage that all machines share.") from None
    except OSError as error:
        raise unwritable(folder, error) from None


def unwritable(place: Location, error: OSError) -> InputError:
    return InputError(f"Cannot write {place}: {first_line(error)}. Check the place, its free space and your access.")


def unreadable(file: Location, error: Exception) -> InputError:
    """Make the error for a file that a reader failed on, where the fault may be either's."""
    return InputError(
        f"Cannot read {file} ({first_line(error)}). If it is truncated, copy it again. If it opens elsewhere, save it "
        "from there as Parquet or CSV."
    )


def lacks(file: object, column: str) -> InputError:
    return InputError(f"{file} has no column {column!r}, as other files do. Add it, or move the file.")


def with_constants(table: pa.Table, constants: Constants, columns: Sequence[str], rows: int) -> pa.Table:
    """Add the partition values that were asked for."""
    for name in columns:
        if name in constants:
            column = repeated(pa.scalar(constants[name] or ""), rows)
            table = table.drop_columns(name) if name in table.column_names else table
            table = table.append_column(name, column) if table.num_columns else pa.table({name: column})
    return table
