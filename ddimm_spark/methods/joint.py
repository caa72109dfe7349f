"""Joint models for the mean, the log variance and the dependence.

The modified Cholesky form is Pourahmadi's (1999), as in Pan and MacKenzie (2003); the
hyperspherical one is from Zhang, Leng and Tang (2015).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.declare import one_of, option, text
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.least_squares import mean_square
from ddimm_spark.equations.matrices import regress
from ddimm_spark.equations.model import Formula, Model, Needs
from ddimm_spark.equations.scope import Scope
from ddimm_spark.methods.gee import independence_gee

_LONGEST = 50
_PAIRS_A_BATCH = 100_000


@dataclass(frozen=True)
class Joint(Model):
    """A Gaussian likelihood whose covariance is itself a regression. Cubic in block length."""

    name = "joint"

    variance: str = option("1", text, "TERMS", "formula for the log variance")
    dependence: str = option("lag", text, "TERMS", "formula for the dependence of a pair, in the variable `lag`")
    decomposition: str = option("cholesky", one_of("cholesky", "hyperspherical"), "NAME", "cholesky, hyperspherical")
    share: str = option(
        "mean", one_of("mean", "covariance", "all"), "PART", "common to all cells: mean, covariance, all"
    )

    def needs(self) -> Needs:
        return Needs(order=True, longest=_LONGEST, memory=16, weights=False)

    def further_formulas(self) -> dict[str, Formula]:
        return {"log_variance": Formula(self.variance), "dependence": Formula(self.dependence, of_pairs=True)}

    def parameters(self, columns: Mapping[str, Sequence[str]]) -> dict[str, bool]:
        covariance = [f"{part}:{name}" for part in self.further_formulas() for name in columns[part]]
        mean = dict.fromkeys(columns["mean"], self.share != "covariance")
        return mean | dict.fromkeys(covariance, self.share != "mean")

    def starter(self) -> Model:
        return independence_gee(self)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return _JointEquations(cell, self.decomposition == "cholesky")


class _Batch:
    """Subjects with the same number of responses, as dense arrays with the subject first."""

    def __init__(self, cell: Cell, chosen: Array) -> None:
        self.chosen = chosen
        self.part = cell.of_subjects(chosen)
        part = self.part
        n = len(chosen)
        m = int(cell.sizes[chosen[0]])
        assert part.encode_further is not None and part.time is not None
        self.below = np.tril_indices(m, -1)
        later, earlier = ((part.starts[:-1, None] + index).ravel() for index in self.below)
        pairs = {name: values[later] for name, values in part.further_variables.items()}
        w = part.encode_further("dependence", {**pairs, "lag": part.time[later] - part.time[earlier]}, len(later))
        z = part.encode_further("log_variance", part.further_variables, n * m)
        self.z, self.w = z.reshape(len(z), n, m), w.reshape(len(w), n, len(self.below[0]))

    def triangle(self, values: Array) -> Array:
        m = self.z.shape[-1]
        matrices = np.zeros((*values.shape[:-1], m, m))
        matrices[..., self.below[0], self.below[1]] = values
        return matrices


class _JointEquations(Equations):
    """With covariance L L', each form gives U = inv(L) and K = U dL for each of its parameters.

    For white residuals v, a score is then v' K v - trace(K).
    """

    def __init__(self, cell: Cell, cholesky: bool) -> None:
        self.cell, self.cholesky = cell, cholesky
        self.n_observations, self.n_mean = cell.n_observations, cell.n_columns
        self.batches = []
        for m in np.unique(cell.sizes):
            alike = np.flatnonzero(cell.sizes == m)
            self.batches += [
                _Batch(cell, part) for part in np.array_split(alike, 1 + len(alike) * m * m // _PAIRS_A_BATCH)
            ]

    def guess(self, beta: Array) -> Array:
        """Independence: a constant variance, and no autoregression or right angles."""
        variance = mean_square(self.cell, beta)

        def constant(designs: list[Array], value: float) -> Array:
            stacks = (np.vstack([d.reshape(len(d), d[0].size), np.full(d[0].size, value)]) for d in designs)
            return regress(np.sum([rows @ rows.T for rows in stacks], axis=0))

        log_variance = constant([batch.z for batch in self.batches], np.log(variance))
        dependence = constant([batch.w for batch in self.batches], 0.0 if self.cholesky else np.pi / 2)
        return np.concatenate([beta, log_variance, dependence])

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        return self._with_observed_information(params, last)

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        assert last.objective is not None
        return {"log_likelihood": float(last.objective - self.n_observations * np.log(2 * np.pi) / 2)}

    def evaluate(self, params: Array) -> Evaluation:
        """The sensitivity is the expected information: (UX)'(UX), and tr((K + K')(K + K')) / 2 for the rest."""
        q = self.n_mean
        scores = np.empty((self.cell.n_subjects, len(params)))
        information = np.zeros((len(params), len(params)))
        objective = 0.0
        for batch in self.batches:
            n_variance, n, m = batch.z.shape
            deviation = np.exp(np.tensordot(params[q : q + n_variance], batch.z, 1) / 2)
            dependence = batch.triangle(np.tensordot(params[q + n_variance :], batch.w, 1))
            u, k = (_cholesky if self.cholesky else _hyperspherical)(batch, deviation, dependence)
            white = u @ batch.part.residual_rows(params[:q]).reshape(q + 1, n, m).transpose(1, 2, 0)
            x, v = white[..., :q], white[..., q]
            scores[batch.chosen, :q] = np.einsum("ntq,nt->nq", x, v)
            excess = v[:, :, None] * v[:, None, :] - np.eye(m)
            scores[batch.chosen, q:] = np.einsum("anst,nst->na", k, excess)
            flat, symmetric = x.reshape(-1, q), (k + k.mT).reshape(len(k), -1)
            information[:q, :q] += flat.T @ flat
            information[q:, q:] += symmetric @ symmetric.T / 2
            objective += np.log(np.abs(np.diagonal(u, 0, 1, 2))).sum() - np.sum(v * v) / 2
        return Evaluation.of(scores, information, objective=objective)


def _cholesky(batch: _Batch, deviation: Array, regression: Array) -> tuple[Array, Array]:
    """Each response is regressed on those before it; the variance is that of its innovation."""
    identity = np.eye(deviation.shape[1])
    u = (identity - regression) / deviation[..., None]
    by_variance = identity * batch.z[..., None] / 2
    by_dependence = batch.triangle(batch.w) / deviation[..., None] @ np.linalg.inv(u)
    return u, np.concatenate([by_variance, by_dependence])


def _hyperspherical(batch: _Batch, deviation: Array, angles: Array) -> tuple[Array, Array]:
    """Each row of the correlation's Cholesky factor is a unit vector in spherical coordinates."""
    below = np.tri(deviation.shape[1], k=-1)
    sines = np.where(below, np.sin(angles), 1.0)
    cosines = np.cos(angles) * np.tri(len(below))
    reach = np.cumprod(sines, axis=-1) / sines * deviation[..., None]
    factor = cosines * reach
    w = batch.triangle(batch.w)
    turns = w * cosines / sines
    by_dependence = factor * (np.cumsum(turns, axis=-1) - turns) - w * sines * reach
    u = np.linalg.inv(factor)
    return u, u @ np.concatenate([batch.z[..., None] / 2 * factor, by_dependence])
