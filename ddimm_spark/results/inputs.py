"""The data of a fit, when a later question reads them again."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from ddimm_spark.engines.choice import is_spark_frame
from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.runs.run import Run
from ddimm_spark.sources.changes import checksums
from ddimm_spark.sources.opening import is_path, open_source


@dataclass(frozen=True)
class Held:
    """The tables that were fitted from memory, which their owner may go on to edit."""

    data: Any = None  # None where it has a path
    tables: list[tuple[Any, dict[str, int]]] = field(default_factory=list)  # with the checksums of their columns

    @classmethod
    def of(cls, data: Any, options: Options, columns: Collection[str]) -> Held:
        tables = [
            one for one in (data, *options.covariates) if not (one is None or is_path(one) or is_spark_frame(one))
        ]
        return cls(data, [(table, checksums(table, columns)) for table in tables])


def own_data(run: Run, held: Held) -> Any:
    """They must not have changed."""
    for table, before in held.tables:
        now = checksums(table, before)
        if changed := [name for name in before if now.get(name) != before[name]]:
            raise InputError(
                f"The column {changed[0]} of the fitted table has changed since the fit. Fit again, or pass the table "
                "as the data to use it all the same."
            )
    main, *covariates = run.inputs or [None]
    if held.data is None and main is None:
        raise InputError(
            "This run does not name its data: it was combined, or fitted from a table in memory. Pass the data."
        )
    for identity in filter(None, [main if held.data is None else None, *covariates]):
        found = open_source(identity["path"], run.options, main=identity is main).identity
        if found is None or found["digest"] != identity["digest"]:
            raise InputError(
                f"{identity['path']} has changed since the fit. Fit again, or pass the data to use it all the same."
            )
    return main["path"] if held.data is None and main else held.data
