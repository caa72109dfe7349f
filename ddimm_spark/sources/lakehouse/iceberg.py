"""Iceberg tables, through the pyiceberg package and with no catalogue."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.lakehouse.snapshot import Snapshot, refusal
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import needed

_METADATA = re.compile(r"v?(\d+)\b.*\.metadata\.json")


def metadata_files(root: Location) -> list[tuple[int, Location]]:
    """With their versions."""
    folder = root / "metadata"
    children = [] if folder.info.is_file else folder.children()
    return [(int(match[1]), root.at(info.path)) for info in children if (match := _METADATA.fullmatch(info.base_name))]


def _latest(root: Location) -> Location:
    found = metadata_files(root)
    newest = max(version for version, _ in found)
    latest = [file for version, file in found if version == newest]
    if len(latest) > 1:
        raise InputError(
            f"{root} has several metadata files of version {newest}, and only its catalogue knows which was committed. "
            f"Name that file as the data, as in {latest[0]}."
        )
    return latest[0]


class _Files:
    """pyiceberg's FileIO, on our own file system. A table that was copied or moved is read where it now is."""

    def __init__(self, root: Location, written_at: str = "") -> None:
        self.root, self.written_at = root, written_at.rstrip("/") + "/"
        self._module = needed("pyiceberg.io.pyarrow", f"the Iceberg table {root.name}", "lakehouse")

    def locate(self, uri: str) -> Location:
        return self.root / uri.removeprefix(self.written_at) if uri.startswith(self.written_at) else Location.of(uri)

    def open(self, file: Location) -> Any:
        return self._module.PyArrowFile(location=file.path, path=file.path, fs=file.system)

    def new_input(self, location: str) -> Any:
        return self.open(self.locate(location))


def snapshot(root: Location, named: Location | None = None) -> Snapshot:
    """`named` is a metadata file; by default the latest."""
    serializers = needed("pyiceberg.serializers", f"the Iceberg table {root.name}", "lakehouse")
    file, warnings = named or _latest(root), []
    if named is None and not file.name.startswith("v"):  # a catalogue's, which may have refused the last commit
        warnings.append(f"With no catalogue to ask, the latest metadata of {root.name} were used: {file.name}.")
    try:
        metadata = serializers.FromInputFile.table_metadata(_Files(root).open(file))
        fields, current = metadata.schema().fields, metadata.current_snapshot()
        if any(field.initial_default is not None for field in fields):
            raise refusal(root, "has columns with default values, which are not applied here", "iceberg")
        return Snapshot(
            name=f"Iceberg snapshot {metadata.current_snapshot_id}",
            root=root,
            files=[] if current is None else list(_files(current, metadata, _Files(root, metadata.location))),
            columns={field.name: field.field_id for field in fields},
            warnings=warnings,
        )
    except InputError:
        raise
    except Exception as error:
        raise refusal(root, f"has metadata that pyiceberg cannot read ({first_line(error)})", "iceberg") from None


def _files(current: Any, metadata: Any, io: _Files) -> Iterator[DataFile]:
    """Iceberg writes partition columns into the files, so values from the log serve only for migrated ones."""
    for manifest in current.manifests(io):
        fields = metadata.specs()[manifest.partition_spec_id].fields
        for entry in manifest.fetch_manifest_entry(io, discard_deleted=True):
            file = entry.data_file
            if file.content.name != "DATA":
                fault = "has delete files, which are not applied here"
                raise refusal(io.root, fault, "iceberg", "Compact it with rewrite_data_files")
            if file.file_format.name != "PARQUET":
                raise refusal(io.root, f"keeps its rows as {file.file_format.name}, not as Parquet", "iceberg")
            constants = {}
            for at, field in enumerate(fields):
                name = metadata.schema().find_column_name(field.source_id)
                if name and str(field.transform) == "identity":
                    kind, value = metadata.schema().find_type(field.source_id), file.partition[at]
                    constants[name] = None if value is None else field.transform.to_human_string(kind, value)
            yield DataFile(io.locate(file.file_path), constants)
