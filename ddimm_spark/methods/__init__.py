"""The cell methods, one a file. A `Model` with a name is found here by itself. NumPy and SciPy only."""

import importlib
import pkgutil

from ddimm_spark.equations.model import Model


def methods() -> dict[str, type[Model]]:
    """Every method in this folder, by its `--model` name, the default first."""
    by_name: dict[str, type[Model]] = {}
    for module in pkgutil.iter_modules(__path__):
        for value in vars(importlib.import_module(f"{__name__}.{module.name}")).values():
            if isinstance(value, type) and issubclass(value, Model) and vars(value).get("name"):
                by_name[value.name] = value
    return dict(sorted(by_name.items(), key=lambda item: (item[0] != "gee", item[0])))
