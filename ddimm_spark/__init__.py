"""Regression for very many subjects with very many correlated outcomes, by DDIMM (Hector and Song, 2020).

The names in `__all__` are the public interface. Modules within the package are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddimm_spark.errors import DDIMMError, FitError, InputError
from ddimm_spark.version import __version__ as __version__

if TYPE_CHECKING:
    from ddimm_spark.api import combine, compare, fit, fit_map, load, pool
    from ddimm_spark.equations.cell import Cell
    from ddimm_spark.gmm.distributions import Test
    from ddimm_spark.maps.result import Map
    from ddimm_spark.methods.custom import Custom
    from ddimm_spark.methods.gee import GEE
    from ddimm_spark.methods.huber import Huber
    from ddimm_spark.methods.joint import Joint
    from ddimm_spark.methods.likelihood import Likelihood
    from ddimm_spark.methods.pairwise import Pairwise
    from ddimm_spark.methods.qif import QIF
    from ddimm_spark.methods.quantile import Quantile
    from ddimm_spark.results.estimates import ConfidenceDistribution, Estimates
    from ddimm_spark.results.partition import Partition
    from ddimm_spark.results.pooling import Pooled
    from ddimm_spark.results.result import Result
    from ddimm_spark.simulation import simulate
    from ddimm_spark.sites.results import Aggregates, Sites

__all__ = [
    "GEE", "QIF", "Aggregates", "Cell", "ConfidenceDistribution", "Custom", "DDIMMError", "Estimates", "FitError",
    "Huber", "InputError", "Joint", "Likelihood", "Map", "Pairwise", "Partition", "Pooled", "Quantile", "Result",
    "Sites", "Test", "combine", "compare", "fit", "fit_map", "load", "pool", "simulate",
]  # fmt: skip

# Imported on first use, so that `ddimm --help` and executors load only what they need.
_HOMES = {
    **dict.fromkeys(("fit", "fit_map", "combine", "compare", "load", "pool"), "api"),
    **dict.fromkeys(("Estimates", "ConfidenceDistribution"), "results.estimates"),
    **dict.fromkeys(("Aggregates", "Sites"), "sites.results"),
    "Map": "maps.result",
    "Partition": "results.partition",
    "Pooled": "results.pooling",
    "Result": "results.result",
    "Test": "gmm.distributions",
    "simulate": "simulation",
    "Cell": "equations.cell",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, f'methods.{name.lower()}')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
