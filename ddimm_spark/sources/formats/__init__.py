"""One file format a file. A module here with a `FORMAT` is found by itself."""

import importlib
import pkgutil

from ddimm_spark.sources.files import Format


def formats() -> dict[str, Format]:
    """By the name of their module."""
    modules = {
        found.name: importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    }
    return {name: module.FORMAT for name, module in modules.items()}
