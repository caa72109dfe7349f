"""What a chunk adds to equations of the form left' inv(R) e = 0, and to those for the scale and R."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array, products_of
from ddimm_spark.equations.base import Evaluation
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import Correlation, Inverse
from ddimm_spark.equations.designs.base import Design


class Shape(NamedTuple):
    """One further parameter on which the residuals depend. Derivatives carry a minus sign."""

    score: Array  # its equation, a term a response
    slope: Array  # that term's derivative in the linear predictor
    curvature: Array  # and in the parameter
    effect: Array  # the residual's derivative in the parameter
    moves_mean: bool  # whether the expected equations for the mean depend on it


class Within(NamedTuple):
    """Where an entry stands for several responses, what their spread about its mean adds to e²."""

    squares: Array
    slope: Array | float  # minus its derivative in the linear predictor, relative to the left factor


class Residuals(NamedTuple):
    rows: Array  # the left factor's rows, then e
    slope: Array  # minus e's derivative in the linear predictor, relative to the left factor
    gain: Array | None = None  # the same for the sensitivity of the mean's equations; None is one
    shape: Shape | None = None
    objective: Array | None = None  # a term a response
    within: Within | None = None

    def sampled(self, weights: Array | None) -> Residuals:
        """With every term of the equations times its sampling weight. The left factor and e each take its root."""
        if weights is None:
            return self
        root, shape, within = np.sqrt(weights, dtype=float), self.shape, self.within
        if shape is not None:
            shape = shape._replace(
                score=shape.score * weights,
                slope=shape.slope * root,
                curvature=shape.curvature * weights,
                effect=shape.effect * root,
            )
        return self._replace(
            rows=self.rows * root,
            shape=shape,
            objective=None if self.objective is None else self.objective * weights,
            within=None if within is None else Within(within.squares * weights, within.slope * root),
        )

    def squares(self) -> tuple[Array, Array]:
        """Each entry's sum of e², and minus its derivative in the linear predictor, relative to the left factor."""
        e = self.rows[-1]
        squares, slope = e * e, 2 * self.slope * e
        return (squares, slope) if self.within is None else (squares + self.within.squares, slope + self.within.slope)


class Tally(NamedTuple):
    """What some subjects add to the equations. Derivatives are in the mean (and shape), negated."""

    scores: Array  # per subject: the mean's equations, then the shape's
    sensitivity: Array
    counts: Array  # per subject: responses, then the expected pair products at unit scale
    moments: Array  # per subject: the sum of squares, then the pair products
    moment_slopes: Array
    correlation_slopes: Array
    objective: float | None = None


def assemble(tallies: Sequence[Tally], scale: float) -> Evaluation:
    """Parameters: the mean, perhaps a shape, the scale, the correlation.

    The last two solve Σ (e² − scale) = 0 over responses, and Σ (eₛeₜ − scale × correlation) = 0 over pairs.
    """
    counts = np.concatenate([tally.counts for tally in tallies])
    moments = np.concatenate([tally.moments for tally in tallies])
    q, totals = tallies[0].scores.shape[1], np.ones(len(counts)) @ counts
    size = q + len(totals)
    stepping = np.zeros((size, size))
    stepping[:q, :q] = sum(t.sensitivity for t in tallies)
    stepping[q:, q] = totals
    on_diagonal = np.arange(q + 1, size)
    mean_square = moments[:, 0].sum() / totals[0]
    stepping[on_diagonal, on_diagonal] = mean_square * sum(t.correlation_slopes for t in tallies)
    # Far from the root, the moments' slope in the mean would mislead the solver.
    sensitivity = stepping.copy()
    sensitivity[q:, :q] = sum(t.moment_slopes for t in tallies)
    objective = None if tallies[0].objective is None else sum(t.objective or 0.0 for t in tallies)
    scores = np.empty((len(counts), size), order="F")  # each equation's are contiguous, for sums over subjects
    np.concatenate([tally.scores for tally in tallies], out=scores[:, :q])
    scores[:, q:] = moments - scale * counts
    return Evaluation(scores, sensitivity, objective, stepping)


class _OfMean(NamedTuple):
    """The part of a tally that needs the design."""

    scores: Array
    sensitivity: Array
    by_shape: Array | None  # left' inv(R) times the shape's effect, where that moves the mean
    of_shape: Array | None  # left' times the shape's slope
    square_slopes: Array
    products: Array
    product_slopes: Array


def of_rows(chunk: Cell, residuals: Residuals, correlation: Correlation, rho: Array) -> Tally:
    """For a left factor that is written out. Whitened, a subject's score is a plain sum over its responses."""
    left, e, shape = residuals.rows[:-1], residuals.rows[-1], residuals.shape
    white = correlation.whiten(chunk, rho, residuals.rows)
    white_left = white[:-1]
    right = white_left if residuals.gain is None else correlation.whiten(chunk, rho, left * residuals.gain)
    movers, slope, by_shape = left, residuals.slope, None
    if shape is not None:
        movers, slope = np.vstack([left * slope, shape.effect]), np.ones(1)
        by_shape = white_left @ correlation.whiten(chunk, rho, shape.effect[None])[0] if shape.moves_mean else None
    products, product_slopes = correlation.products(chunk, e, movers, slope)
    squares, square_slope = residuals.squares()
    of_mean = _OfMean(
        scores=chunk.subject_totals(white_left * white[-1]),
        sensitivity=products_of(white_left, right),
        by_shape=by_shape,
        of_shape=None if shape is None else left @ shape.slope,
        square_slopes=np.dot(left, square_slope),
        products=products,
        product_slopes=product_slopes,
    )
    return _completed(of_mean, chunk, residuals, squares, correlation.expected(chunk, rho))


def of_design(chunk: Cell, design: Design, residuals: Residuals, correlation: Correlation, rho: Array) -> Tally:
    """For a left factor that is the design times the one row in `residuals`."""
    (factor, e), shape, inverse = residuals.rows, residuals.shape, correlation.inverse(chunk, rho)
    products, product_slopes = np.zeros((chunk.n_subjects, 0)), np.zeros((0, chunk.n_columns + bool(shape)))
    if correlation.names:
        partners = correlation.partners(chunk, e)
        products, slopes = chunk.sum_by_subject(e * partners) / 2, design.total(factor * residuals.slope * partners)
        product_slopes = slopes if shape is None else np.append(slopes, shape.effect @ partners)
    squares, square_slope = residuals.squares()
    of_mean = _OfMean(
        scores=design.by_subject(factor * inverse.times(chunk, e)),
        sensitivity=_weighted_gram(chunk, design, inverse, factor, residuals.gain),
        by_shape=design.total(factor * inverse.times(chunk, shape.effect)) if shape and shape.moves_mean else None,
        of_shape=None if shape is None else design.total(factor * shape.slope),
        square_slopes=design.total(factor * square_slope),
        products=products,
        product_slopes=product_slopes,
    )
    return _completed(of_mean, chunk, residuals, squares, correlation.expected(chunk, rho))


def total_of(
    chunk: Cell, design: Design, residuals: Residuals, correlation: Correlation, rho: Array, scale: float
) -> Array:
    """The sum of the scores that `of_design` and `assemble` would give, with no sum by subject and no derivative."""
    (factor, e), within = residuals.rows, residuals.within
    moments = [np.dot(e, e) + (0 if within is None else within.squares.sum())]
    if correlation.names:
        moments.append(np.dot(e, correlation.partners(chunk, e)) / 2)
    counts, _ = _counts(chunk, *correlation.expected(chunk, rho))
    of_mean = design.total(factor * correlation.inverse(chunk, rho).times(chunk, e))
    of_shape = [] if residuals.shape is None else [residuals.shape.score.sum()]
    return np.concatenate([of_mean, of_shape, moments - scale * counts.sum(axis=0)])


def _weighted_gram(chunk: Cell, design: Design, inverse: Inverse, left: Array, gain: Array | None) -> Array:
    """X' diag(left) inv(R) diag(left × gain) X."""
    right = left if gain is None else left * gain
    if gain is None and isinstance(inverse.diagonal, float) and (left == 1).all():
        gram = inverse.diagonal * chunk.gram
    else:
        gram = design.gram(inverse.scaled(left * right))
    if inverse.beside is not None:
        below = design.lagged(inverse.beside * left[1:] * right[:-1])
        above = below if gain is None else design.lagged(inverse.beside * right[1:] * left[:-1])
        gram += below + above.T
    if inverse.everywhere is not None:
        of_left = design.by_subject(left)
        of_right = of_left if gain is None else design.by_subject(right)
        gram += products_of(of_left.T * inverse.everywhere, of_right.T)
    return gram


def _completed(
    mean: _OfMean, chunk: Cell, residuals: Residuals, squares: Array, expected: tuple[Array, Array]
) -> Tally:
    """Add the shape's equation, if there is one, and those of the scale and the correlation."""
    scores, sensitivity, square_slopes, shape = mean.scores, mean.sensitivity, mean.square_slopes, residuals.shape
    if shape is not None:
        by_shape = np.zeros(len(sensitivity)) if mean.by_shape is None else mean.by_shape
        sensitivity = np.block([[sensitivity, by_shape[:, None]], [mean.of_shape, shape.curvature.sum()]])
        scores = np.column_stack([scores, chunk.sum_by_subject(shape.score)])
        square_slopes = np.append(square_slopes, 2 * shape.effect @ residuals.rows[-1])
    counts, correlation_slopes = _counts(chunk, *expected)
    return Tally(
        scores=scores,
        sensitivity=sensitivity,
        counts=counts,
        moments=np.column_stack([chunk.sum_by_subject(squares), mean.products]),
        moment_slopes=np.vstack([square_slopes, mean.product_slopes]),
        correlation_slopes=correlation_slopes,
        objective=None if residuals.objective is None else float(residuals.objective.sum()),
    )


def _counts(chunk: Cell, pairs: Array, slopes: Array) -> tuple[Array, Array]:
    """Each subject's responses and expected pair products, and the latter's slopes in all, with any sampling weights.

    Where there are pairs a subject has one weight. The slopes take the average weight, as they only steer the solver.
    """
    if chunk.sampling is None:
        return np.column_stack([chunk.responses_of_subjects, pairs]), slopes
    responses = chunk.sum_by_subject(chunk.each_count * chunk.sampling)
    weights = chunk.sampling[chunk.starts[:-1]].astype(float)
    average = np.average(weights, weights=np.abs(pairs).sum(axis=1) + TINY)
    return np.column_stack([responses, pairs * weights[:, None]]), slopes * average
