"""Iceberg tables, through the pyiceberg package and with no catalogue."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.declared import TableColumn, TableColumns
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.lakehouse.snapshot import Snapshot, TableFile, refusal
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import needed

_METADATA = re.compile(r"v?(\d+)\b.*\.metadata\.json")


class MetadataFile(NamedTuple):
    version: int
    modified: int
    location: Location


def metadata_files(root: Location) -> list[MetadataFile]:
    folder = root / "metadata"
    matches = (
        (info, _METADATA.fullmatch(info.base_name)) for info in ([] if folder.info.is_file else folder.children())
    )
    return [MetadataFile(int(match[1]), info.mtime_ns or 0, root.at(info.path)) for info, match in matches if match]


def snapshot(root: Location, named: Location | None = None) -> Snapshot:
    """Read the table as a metadata file describes it: the one `named`, or by default the latest."""
    needed("pyiceberg.serializers", f"the Iceberg table {root.name}", "lakehouse")
    try:
        file = named or _latest(root)
        warnings = []
        if named is None and not file.name.startswith("v"):  # a catalogue's, which may have refused the last commit
            warnings.append(f"With no catalogue to ask, the latest metadata of {root.name} were used: {file.name}.")
        metadata = _metadata(file)
        root = _root(root, file, metadata, is_named=named is not None)
        files = list(_files(metadata, _Files(root, metadata.location)))
        name = f"Iceberg snapshot {metadata.current_snapshot_id}"
        return Snapshot(name, root, files, _columns(metadata, root), warnings, unescape=unquote_plus, null="null")
    except InputError:
        raise
    except Exception as error:
        raise refusal(root, f"has metadata that pyiceberg cannot read ({first_line(error)})", "iceberg") from None


def _metadata(file: Location) -> Any:
    return import_module("pyiceberg.serializers").FromInputFile.table_metadata(_for_pyiceberg(file))


def _root(above: Location, file: Location, metadata: Any, is_named: bool) -> Location:
    """Find the table's folder, which is the one `above` the metadata unless those are kept elsewhere."""
    elsewhere = metadata.properties.get("write.metadata.path", "").rstrip("/")
    if elsewhere in ("", f"{metadata.location.rstrip('/')}/metadata") or file.name.startswith("v"):
        return above
    if not is_named:
        raise InputError(
            f"{above} keeps its metadata in {elsewhere}. Name the current .metadata.json file as the data."
        )
    return Location.of(metadata.location)


def _content(file: Any) -> str:
    """Give the kind of a file's content. A manifest of format version 1 has only the number for data."""
    return import_module("pyiceberg.manifest").DataFileContent(file.content).name


def _latest(root: Location) -> Location:
    files = metadata_files(root)
    _check_one_table(root, files)
    newest = max(file.version for file in files)
    latest = [file.location for file in files if file.version == newest]
    if len(latest) > 1:
        raise InputError(
            f"{root} has several metadata files of version {newest}, and only its catalogue knows which was committed. "
            f"Name that file as the data, as in {latest[0]}."
        )
    return latest[0]


def _check_one_table(root: Location, files: Sequence[MetadataFile]) -> None:
    """Refuse a folder of two tables. One that is dropped leaves its files, and the next counts versions from the start.

    So the two either share some versions, or one has the lowest and the other the highest. Only those files are read.
    """
    counts = Counter(file.version for file in files)
    shared = [version for version, count in counts.items() if count > 1]
    telling = {min(counts), max(counts), max(shared, default=None), max(files, key=lambda file: file.modified).version}
    read = {file.location: _metadata(file.location) for file in files if file.version in telling}
    if len({metadata.table_uuid for metadata in read.values() if "table_uuid" in metadata.model_fields_set}) > 1:
        last = max(read, key=lambda file: read[file].last_updated_ms)
        raise InputError(
            f"{root} holds the metadata of several tables, as when one is dropped and made again. Only the catalogue "
            f"knows which is current. Name its metadata file as the data; the last that was written is {last}."
        )


def _columns(metadata: Any, root: Location) -> TableColumns:
    """Say how files hold each column. A file without field ids was imported, and the name mapping names its columns."""
    mapping = metadata.name_mapping()
    columns = {}
    for field in metadata.schema().fields:
        if field.initial_default is not None:
            raise refusal(root, "has columns with default values, which are not applied here", "iceberg")
        if mapping is None:  # the name under which it was first known
            first = (one for schema in metadata.schemas for one in schema.fields if one.field_id == field.field_id)
            names = [next(first).name]
        else:
            names = [name for mapped in mapping if mapped.field_id == field.field_id for name in mapped.names]
        zoned = pa.timestamp("us", "UTC") if str(field.field_type) == "timestamptz" else None
        columns[field.name] = TableColumn(names, field.field_id, zoned)
    return columns


def _for_pyiceberg(file: Location) -> Any:
    return import_module("pyiceberg.io.pyarrow").PyArrowFile(location=file.path, path=file.path, fs=file.system)


class _Files:
    """pyiceberg's FileIO, on our own file system. A table that was copied or moved is read where it now is."""

    def __init__(self, root: Location, written_at: str) -> None:
        self.root = root
        self.written_at = written_at.rstrip("/") + "/"

    def locate(self, uri: str) -> Location:
        return self.root / uri.removeprefix(self.written_at) if uri.startswith(self.written_at) else Location.of(uri)

    def new_input(self, location: str) -> Any:
        return _for_pyiceberg(self.locate(location))


def _files(metadata: Any, io: _Files) -> Iterator[TableFile]:
    current = metadata.current_snapshot()
    entries = [
        (entry, metadata.specs()[manifest.partition_spec_id])
        for manifest in (current.manifests(io) if current else ())
        for entry in manifest.fetch_manifest_entry(io, discard_deleted=True)
    ]
    _check_no_equality_deletes([entry for entry, _ in entries], io.root)
    deletes = _position_deletes((entry for entry, _ in entries if _content(entry.data_file) == "POSITION_DELETES"), io)
    for entry, spec in entries:
        file = entry.data_file
        if _content(file) != "DATA":
            continue
        if file.file_format.name != "PARQUET":
            raise refusal(io.root, f"keeps its rows as {file.file_format.name}, not as Parquet", "iceberg")
        values, partition = _partition(file, spec, metadata)
        data = DataFile(io.locate(file.file_path), values=values)
        if later := [rows for number, rows in deletes[file.file_path] if number >= entry.sequence_number]:
            data = data._replace(deleted=np.unique(np.concatenate(later)))
        yield TableFile(data, partition)


def _partition(file: Any, spec: Any, metadata: Any) -> tuple[dict[str, pa.Scalar], dict[str, pa.Scalar]]:
    """Give the columns that a file's partition fixes, and its fields as folders are named for them."""
    columns = {field.field_id: field for field in metadata.schema().fields}
    values = {}
    partition = {}
    for at, field in enumerate(spec.fields):
        if (source := columns.get(field.source_id)) is None or str(field.transform) == "void":
            continue
        value = file.partition[at]
        partition[field.name] = pa.scalar(
            None if value is None else field.transform.to_human_string(source.field_type, value)
        )
        if str(field.transform) == "identity" and str(source.field_type) != "uuid":
            kind = import_module("pyiceberg.io.pyarrow").schema_to_pyarrow(source.field_type)
            values[source.name] = partition[field.name] = pa.scalar(value, kind)
    return values, partition


def _check_no_equality_deletes(entries: Sequence[Any], root: Location) -> None:
    """Refuse equality deletes that apply to an older data file. After a compaction they may stay listed, and do not."""
    numbers = defaultdict(list)
    for entry in entries:
        numbers[_content(entry.data_file)].append(entry.sequence_number)
    if numbers["DATA"] and max(numbers["EQUALITY_DELETES"], default=-1) > min(numbers["DATA"]):
        fault = "has equality deletes, which are not applied here"
        raise refusal(root, fault, "iceberg", "Compact it with rewrite_data_files and its option rewrite-all")


def _position_deletes(entries: Iterable[Any], io: _Files) -> dict[str, list[tuple[int, Array]]]:
    """Give for each data file the places of its deleted rows, each set with the sequence number of its deletion."""
    numbers: dict[tuple[str, str], int] = {}  # a Puffin file has an entry for each of its vectors
    for entry in entries:
        file = entry.data_file
        if file.file_format.name not in ("PARQUET", "PUFFIN"):
            raise refusal(io.root, f"keeps its deletes as {file.file_format.name}, not as Parquet", "iceberg")
        numbers[file.file_path, file.file_format.name] = entry.sequence_number
    by_file = defaultdict(list)
    for (uri, kind), number in numbers.items():
        for path, rows in (_in_parquet if kind == "PARQUET" else _in_puffin)(io.locate(uri).read()):
            by_file[path].append((number, rows))
    return by_file


def _in_parquet(content: bytes) -> Iterator[tuple[str, Array]]:
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=["file_path"]).read(["file_path", "pos"])
    lists = table.unify_dictionaries().group_by("file_path", use_threads=False).aggregate([("pos", "list")])
    return zip(lists["file_path"].to_pylist(), (rows.values.to_numpy() for rows in lists["pos_list"]), strict=True)


def _in_puffin(content: bytes) -> Iterator[tuple[str, Array]]:
    """Read a Puffin file's vectors. It may hold one that was replaced, but the later one has all of its rows."""
    file = import_module("pyiceberg.table.puffin").PuffinFile(content)
    for vector in import_module("pyiceberg.table.deletion_vector").deletion_vectors_from_puffin_file(file):
        yield vector.referenced_data_file, vector.to_vector().to_numpy().astype(np.int64)
