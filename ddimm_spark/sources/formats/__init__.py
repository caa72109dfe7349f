"""Each module here reads one format, and must define `FORMAT`. They are found by their being here."""

import importlib
import pkgutil

from ddimm_spark.sources.files import Format


def formats() -> dict[str, Format]:
    """Give each format, by its module's name."""
    modules = {
        entry.name: importlib.import_module(f"{__name__}.{entry.name}") for entry in pkgutil.iter_modules(__path__)
    }
    return {name: module.FORMAT for name, module in modules.items()}
