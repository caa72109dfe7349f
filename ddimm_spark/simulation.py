"""Data from the paper's two designs, with coefficients 0.3, 0.6 and 0.8, made a few subjects at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import signal, special

from ddimm_spark.arrays import Array
from ddimm_spark.declare import options_of
from ddimm_spark.errors import InputError, check_known, first_line
from ddimm_spark.options.simulation import Simulation
from ddimm_spark.sources.location import Location

THETA = np.array([0.3, 0.6, 0.8])

_PAPERS_SIGMA = {"ar1": 6, "nested": 4}
_RESPONSES_A_STREAM = 1 << 15
_RESPONSES_A_ROW_GROUP = 1 << 21


def simulate(out: str | os.PathLike[str] | None = None, **options: Any) -> pa.Table | None:
    """Columns id, t, y, x1 and x2. Writes Parquet to a new file or folder, or without `out` returns a table.

    The keywords are the flags of `ddimm simulate --help`.
    """
    check_known(options, options_of(Simulation), "simulate has no option {name}.")
    design = Simulation(**options)
    if out is None:
        return pa.concat_tables(_tables(design, 0, design.subjects))
    target = Location.of(out)
    if target.info.is_file or target.children():
        raise InputError(f"{target} exists, and is not overwritten. Remove it, or name another place.")
    single = target.name.endswith(".parquet") and design.files == 1
    try:
        (target.parent if single else target).make_folder()
        edges = [design.subjects * at // design.files for at in range(design.files + 1)]
        for at, (first, last) in enumerate(pairwise(edges)):
            _write(design, first, last, target if single else target / f"part-{at:05d}.parquet")
        if not single:
            (target / "_SUCCESS").write_text("")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {first_line(error)}. Check the place and its free space.") from None
    return None


def _write(design: Simulation, first: int, last: int, file: Location) -> None:
    tables = _tables(design, first, last)
    keys = ["id", "t"] if design.layout == "long" else []
    opening = next(tables)
    with pq.ParquetWriter(file.path, opening.schema, file.system, use_dictionary=keys) as writer:
        for table in chain([opening], tables):
            writer.write_table(table, row_group_size=table.num_rows)


def between_blocks(n_blocks: int) -> Array:
    """The nested design's S: random, positive definite, and the same for every seed."""
    root = np.random.default_rng(n_blocks).standard_normal((n_blocks, 2 * n_blocks))
    return root @ root.T / (2 * n_blocks)


def _tables(design: Simulation, first: int, last: int) -> Iterator[pa.Table]:
    """Each batch of subjects has a random stream of its own, so the data do not depend on how they are filed."""
    batch, step = (max(size // design.responses, 1) for size in (_RESPONSES_A_STREAM, _RESPONSES_A_ROW_GROUP))
    for start in range(first, last, step):
        stop = min(start + step, last)
        streams = range(start // batch, (stop - 1) // batch + 1)
        drawn = np.concatenate([_draw(design, stream, batch) for stream in streams], axis=1)
        yield _laid_out(design.layout, np.arange(start, stop) + 1, drawn[:, start % batch :][:, : stop - start])


def _draw(design: Simulation, stream: int, n: int) -> Array:
    """Draw y, x1 and x2, each with a row a subject."""
    n_blocks = design.blocks if design.design == "nested" else 1
    rho = design.rho
    noise, x1, x2 = values = np.random.default_rng([design.seed, stream]).standard_normal((3, n, design.responses))
    noise = noise.reshape(n, n_blocks, -1)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    errors = signal.lfilter([1], [1, -rho], noise)
    if design.design == "nested":
        factor = np.linalg.cholesky(between_blocks(n_blocks))
        errors = (factor if design.family == "gaussian" else factor / np.linalg.norm(factor, axis=1)[:, None]) @ errors
    eta = THETA[0] + THETA[1] * x1 + THETA[2] * x2
    errors = errors.reshape(n, -1)
    if design.family == "gaussian":
        values[0] = eta + (design.sigma or _PAPERS_SIGMA[design.design]) * errors
    elif design.family == "binomial":  # a Gaussian copula keeps the marginal means exact
        values[0] = special.ndtr(errors) > special.expit(-eta)
    else:
        values[0] = poisson_quantile(special.ndtr(errors).ravel(), np.exp(eta).ravel()).reshape(n, -1)
    return values


def poisson_quantile(level: Array, mean: Array) -> Array:
    """Give Poisson quantiles by counting upward from far below the mean, which beats SciPy's search."""
    counts = np.floor(np.maximum(mean - 8 * np.sqrt(mean), 0))
    mass = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    left = np.minimum(level, 1 - 1e-10) - mass
    going = np.arange(len(mean))
    while len(going := going[left[going] > 0]):
        counts[going] += 1
        mass[going] *= mean[going] / counts[going]
        left[going] -= mass[going]
    return counts


def _laid_out(layout: str, ids: Array, values: Array) -> pa.Table:
    named = dict(zip(("y", "x1", "x2"), values, strict=True))
    m = values.shape[2]
    if layout == "long":
        keys = {"id": np.repeat(ids, m), "t": np.tile(np.arange(1, m + 1, dtype=np.int32), len(ids))}
        return pa.table(keys | {name: table.ravel() for name, table in named.items()})
    if layout == "wide":
        return pa.table(
            {"id": ids}
            | {f"{name}_{t + 1}": column for name, table in named.items() for t, column in enumerate(table.T.copy())}
        )
    offsets = np.arange(len(ids) + 1, dtype=np.int32) * m
    return pa.table(
        {"id": ids} | {name: pa.ListArray.from_arrays(offsets, table.ravel()) for name, table in named.items()}
    )
