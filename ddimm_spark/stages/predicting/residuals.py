"""Summaries of Pearson residuals about the combined fit. Cells send bins to the driver, never rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, against_previous
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import unit_of_lags
from ddimm_spark.equations.kernel.rows import count_lags
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.job import Earlier, opened
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.stages.rescoring import planned_again, raw_cells

Tables = dict[str, dict[str, list[Any]]]

_BINS_OF_TIME, _BINS_OF_FITTED = 120, 30
_LAGS = 30
_RESPONSES_FOR_LAGS = 300_000  # of each cell, in whole subjects
_RESPONSES_FOR_EDGES = 20_000
_SAME = 1e-10  # bins whose mean x differ by this share are at one x


def summarise_residuals(data: Any, run: Earlier, mean: MeanModel, options: Options) -> Tables:
    """Summarise the residuals in tables by "block", "time", "fitted" value and "lag"."""
    plan = run.plan
    with opened(data, options.without_count_of_blocks()) as inputs:
        job = planned_again(run, inputs)
        cells = raw_cells(job)
        bins = cells.map(partial(_of_cell, job.plan, replace(mean, plan=job.plan))).total("summarising residuals")
    most = {"block": len(plan.blocks), "time": _BINS_OF_TIME, "fitted": _BINS_OF_FITTED, "lag": _LAGS}
    tables = {kind: _table(kind, _regrouped(np.concatenate(bins[kind]), most[kind])) for kind in most if bins.get(kind)}
    tables["block"]["block"] = [plan.block_labels[round(at)] for at in tables["block"]["block"]]
    if (clock := plan.clock) is not None:
        times = (clock.origin + round(step, 6) * clock.step for step in tables["time"]["time"])
        tables["time"]["time"] = [clock.show(round(tick, -6)) if clock.dated else tick for tick in times]  # seconds
    return tables


def _table(kind: str, bins: Array) -> dict[str, list[Any]]:
    n, x, first, second = bins.T
    if kind == "lag":
        return {"lag": (x / n).tolist(), "pairs": n.astype(int).tolist(), "correlation": (first / second).tolist()}
    spread = np.sqrt(np.maximum(second / n - (first / n) ** 2, 0))
    return {kind: (x / n).tolist(), "n": n.astype(int).tolist(), "mean": (first / n).tolist(), "sd": spread.tolist()}


def _of_cell(plan: Plan, model: MeanModel, item: Assembled) -> dict[str, list[Array]]:
    """Bin a cell's residuals. Each bin is a row: its count, its sum of x, and two sums of residuals."""
    if item.cell is None:
        return {}
    cell, block = item.cell.data, item.cell.place.block
    with naming(plan, item.group, block):
        mean, _ = model.family.link.inverse(cell.predictor(model.working(block)))
        e = model.pearson(cell.y, mean, cell.weights)
        bins = {"block": [np.array([[len(e), len(e) * block, e.sum(), e @ e]])], "fitted": [_binned(mean, e)]}
        if cell.design.clock_time is not None:
            bins["time"] = [_binned(cell.design.clock_time, e)]
            bins["lag"] = _by_lag(replace(cell, outcome=e))
        return bins


def _binned(x: Array, e: Array) -> Array:
    sample = x
    if len(x) > _RESPONSES_FOR_EDGES:
        sample = x[np.random.default_rng(0).integers(len(x), size=_RESPONSES_FOR_EDGES)]
    edges = np.unique(sample)
    if len(edges) > _BINS_OF_TIME:
        edges = np.unique(np.sort(sample)[:: len(sample) // _BINS_OF_TIME])
    which = np.searchsorted(edges[1:], x, side="right")
    rows = np.column_stack([np.bincount(which, weights) for weights in (None, x, e, e * e)])
    return rows[rows[:, 0] > 0]


def _by_lag(cell: Cell) -> list[Array]:
    """Bin the pairs' products, and their mean squares, for a cell whose outcome is the residual.

    A subject with several responses at one time, as on several days, is left out: its neighbours are not known.
    """
    cell = cell.of_subjects(np.arange(0, cell.n_subjects, 1 + cell.n_observations // _RESPONSES_FOR_LAGS))
    assert cell.time is not None
    repeaters = cell.subject[:-1][against_previous(np.equal, cell.time, cell.starts)]
    if not len(others := np.setdiff1d(np.arange(cell.n_subjects), repeaters)):
        return [np.zeros((0, 4))]
    cell = cell.of_subjects(others)
    assert cell.time is not None
    if not (steps := {lag: n for lag, n in count_lags(cell.time, cell.starts, None).items() if lag > 0}):
        return []
    unit = unit_of_lags(steps, whole=cell.time.dtype.kind == "i") or 1.0
    e = cell.y
    subject = cell.subject
    rows = np.zeros((_LAGS + 1, 4))
    for apart in range(1, min(_LAGS + 1, int(cell.sizes.max()))):
        lags = cell.time[apart:] - cell.time[:-apart]
        pairs = np.flatnonzero((subject[apart:] == subject[:-apart]) & (lags <= _LAGS * unit))
        a = e[pairs]
        b = e[pairs + apart]
        which = np.rint(lags[pairs] / unit).astype(int)
        rows += np.column_stack(
            [np.bincount(which, w, _LAGS + 1) for w in (None, lags[pairs], a * b, (a * a + b * b) / 2)]
        )
    return [rows[rows[:, 0] > 0]]


def _regrouped(rows: Array, most: int) -> Array:
    """Merge bins at the same x and, if too many remain, neighbours into bins of about equal counts."""
    if not len(rows):
        return rows
    x = rows[:, 1] / rows[:, 0]
    rows = rows[np.argsort(x)]
    x = np.sort(x)
    rows = np.add.reduceat(rows, np.flatnonzero(np.append(True, np.diff(x) > _SAME * np.abs(x[1:]))))
    if len(rows) <= most:
        return rows
    share = ((np.cumsum(rows[:, 0]) - rows[:, 0] / 2) * most / rows[:, 0].sum()).astype(int)
    return np.add.reduceat(rows, np.flatnonzero(np.diff(share, prepend=-1)))
