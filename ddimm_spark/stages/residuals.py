"""Summaries of Pearson residuals about the combined fit. Cells send bins to the driver, never rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.cut import CellParts, cell_parts
from ddimm_spark.stages.job import opened
from ddimm_spark.stages.plan import prepare
from ddimm_spark.stages.predict import MeanModel
from ddimm_spark.stages.solve import assemble_cell, naming

Tables = dict[str, dict[str, list[Any]]]

_BINS = 60
_LAGS = 30
_RESPONSES_FOR_LAGS = 300_000  # of each cell, in whole subjects


def diagnose(data: Any, plan: Plan, mean: MeanModel, options: Options) -> Tables:
    options = replace(options, blocks=options.column("blocks") or "auto")
    with opened(data, options) as (source, starter):
        job = prepare(source, starter, options, plan)
        job = replace(job, plan=replace(job.plan, blocks=plan.blocks))
        cutter = Cutter(job.reader, job.plan, options.model, raw=True)
        bins = cell_parts(job, cutter).map(partial(_of_cell, cutter, mean)).total("summarising residuals")

    def table(kind: str, most: int) -> dict[str, list[Any]]:
        n, x, first, second = _regrouped(np.concatenate(bins[kind]), most).T
        if kind == "lag":
            return {"lag": (x / n).tolist(), "pairs": n.astype(int).tolist(), "correlation": (first / second).tolist()}
        spread = np.sqrt(np.maximum(second / n - (first / n) ** 2, 0))
        return {
            kind: (x / n).tolist(),
            "n": n.astype(int).tolist(),
            "mean": (first / n).tolist(),
            "sd": spread.tolist(),
        }

    most = {"block": len(plan.blocks), "time": 2 * _BINS, "fitted": _BINS // 2, "lag": _LAGS}
    tables = {kind: table(kind, most[kind]) for kind in most if bins.get(kind)}
    tables["block"]["block"] = [plan.block_labels[round(at)] for at in tables["block"]["block"]]
    if (clock := plan.clock) is not None:
        times = (clock.origin + round(step, 6) * clock.step for step in tables["time"]["time"])
        tables["time"]["time"] = [clock.show(round(tick, -6)) if clock.dated else tick for tick in times]
    return tables


def _of_cell(cutter: Cutter, model: MeanModel, item: CellParts) -> dict[str, list[Array]]:
    """Each bin is a row: its count, its sum of x, and two sums of residuals."""
    if (filled := assemble_cell(cutter, item).cell) is None:
        return {}
    cell, block = filled.data, filled.place.block
    with naming(cutter.plan, filled.place.group, block):
        assert isinstance(cell, Cell)
        q = model.beta.shape[1]
        beta = np.linalg.solve(cutter.plan.parameters.basis[:q, :q], model.beta[block % len(model.beta)])
        mean = model.family.link.inverse(np.concatenate([c._predictor(beta, c._rows()) for c in cell._chunks]))[0]
        e = model.pearson(cell.y, mean, cell.weights)
        bins = {"block": [np.array([[len(e), len(e) * block, e.sum(), e @ e]])], "fitted": [_binned(mean, e)]}
        if cell.time is not None:
            bins["time"] = [_binned(cell.time, e)]
            bins["lag"] = _by_lag(replace(cell, _y=e))
        return bins


def _binned(x: Array, e: Array) -> Array:
    sample = np.sort(x[np.random.default_rng(0).integers(len(x), size=20_000)] if len(x) > 20_000 else x)
    edges = np.unique(sample)
    edges = edges if len(edges) <= 2 * _BINS else np.unique(sample[:: len(sample) // (2 * _BINS)])
    which = np.searchsorted(edges[1:], x, side="right")
    rows = np.column_stack([np.bincount(which, weights) for weights in (None, x, e, e * e)])
    return rows[rows[:, 0] > 0]


def _by_lag(cell: Cell) -> list[Array]:
    cell = cell._subjects(np.arange(0, cell.n_subjects, 1 + cell.n_observations // _RESPONSES_FOR_LAGS))
    assert cell.time is not None
    if not len(steps := cell._lags[cell._lags > 0]):
        return []
    typical = float(np.median(steps))
    unit = 1.0 if cell.time.dtype.kind == "i" and typical <= 8 else typical
    e, subject, rows = cell.y, cell.subject, np.zeros((_LAGS + 1, 4))
    for apart in range(1, min(_LAGS + 1, int(cell.sizes.max()))):
        lags = cell.time[apart:] - cell.time[:-apart]
        pairs = np.flatnonzero((subject[apart:] == subject[:-apart]) & (lags <= _LAGS * unit))
        a, b, which = e[pairs], e[pairs + apart], np.rint(lags[pairs] / unit).astype(int)
        rows += np.column_stack(
            [np.bincount(which, w, _LAGS + 1) for w in (None, lags[pairs], a * b, (a * a + b * b) / 2)]
        )
    return [rows[rows[:, 0] > 0]]


def _regrouped(rows: Array, most: int) -> Array:
    """Merge bins at the same x and, if too many remain, neighbours into bins of about equal counts."""
    x = rows[:, 1] / rows[:, 0]
    rows, x = rows[np.argsort(x)], np.sort(x)
    rows = np.add.reduceat(rows, np.flatnonzero(np.append(True, np.diff(x) > 1e-10 * np.abs(x[1:]))))
    if len(rows) <= most:
        return rows
    share = ((np.cumsum(rows[:, 0]) - rows[:, 0] / 2) * most / rows[:, 0].sum()).astype(int)
    return np.add.reduceat(rows, np.flatnonzero(np.diff(share, prepend=-1)))
