"""Random cells with every kind of part, beside their design written out by hand."""

import numpy as np
from scipy.interpolate import BSpline

from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.parts import Part
from ddimm_spark.equations.splines import Splines

TYPES = (np.int8, np.int16, np.int32, np.int64, np.float32, np.float64)


def random_design(rng, longest, whole_times=True):
    """The design, and X."""
    sizes = rng.integers(1, longest + 1, rng.integers(1, 30 if longest < 100 else 4))
    starts, n = np.append(0, np.cumsum(sizes)), sizes.sum()
    steps = rng.integers(1, 4, n) if whole_times else rng.uniform(0.1, 3, n)
    time = np.concatenate([np.cumsum(some) for some in np.split(steps, starts[1:-1])])
    splines = (
        Splines(np.linspace(0, time.max() + 1, 5), None) if rng.random() < 0.5 else Splines(np.arange(0, 10, 2.0), 8)
    )
    by_subject, by_response, parts, columns = {}, {}, [], []

    def variable(name, make):
        once = rng.random() < 0.5
        values = (by_subject if once else by_response)[name] = make(len(sizes) if once else n)
        return np.repeat(values, sizes) if once else values

    for at in range(rng.integers(1, 6)):
        has_values, n_levels, is_curve = rng.random() < 0.7, rng.choice([1, 1, 2, 5, 17]), rng.random() < 0.25
        x, codes = np.ones(n), np.zeros(n, dtype=int)
        if has_values:
            x = variable(f"x{at}", lambda size: rng.gamma(1, 1.5, size).astype(rng.choice(TYPES)))
        if n_levels > 1:
            codes = variable(
                f"c{at}", lambda size, k=n_levels: rng.integers(k, size=size).astype(rng.choice(TYPES[:3]))
            )
        weights, functions = (
            rng.choice([0, 1, 1, -0.5], n_levels),
            basis(splines, time) if is_curve else np.ones((1, n)),
        )
        places = len(columns) + len(functions) * np.arange(n_levels)
        parts.append(
            Part(places, weights, f"x{at}" if has_values else None, f"c{at}" if n_levels > 1 else None, is_curve)
        )
        columns += [weights[level] * (codes == level) * x * one for level in range(n_levels) for one in functions]
    has_curves = any(part.is_curve for part in parts)
    design = DesignMatrix(
        tuple(parts), len(columns), starts, by_response, by_subject, time, splines if has_curves else None
    )
    return design, np.array(columns).T


def basis(splines, time):
    whole = BSpline.design_matrix(splines.folded(time), splines.knots, 3).toarray().T
    return np.array([whole[j :: splines.count].sum(axis=0) for j in range(splines.count)])


def random_cell(rng, design, correlation):
    """Its outcome suits every family."""
    n = design.n_rows

    def perhaps(values):
        return values if rng.random() < 0.5 else None

    counts = rng.integers(0, 4, n)
    counts[design.starts[:-1]] = 1
    return Cell(
        design=design,
        outcome=rng.uniform(0.01, 1, n),
        offset=perhaps(rng.uniform(0, 0.1, n)),
        weights=perhaps(rng.gamma(2, 1, n).astype(np.float32)),
        counts=perhaps(counts),
        spread=perhaps(rng.uniform(0, 0.1, n)) if correlation == "independence" else None,
        sampling=perhaps(np.repeat(rng.integers(1, 9, len(design.sizes)), design.sizes)),
    )
