"""One file format a file. A module here with a `FORMAT` is found by itself."""

import importlib
import pkgutil

from ddimm_spark.sources.files import Format


def formats() -> dict[str, Format]:
    """Give each format's module by its name."""
    modules = {
        entry.name: importlib.import_module(f"{__name__}.{entry.name}") for entry in pkgutil.iter_modules(__path__)
    }
    return {name: module.FORMAT for name, module in modules.items()}
