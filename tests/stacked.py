"""Estimated weights and risks by the textbook: stacked equations written out, and differentiated numerically."""

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import optimize, special


def columns(terms, data):
    return np.asarray(model_matrix(terms, data), dtype=float)


def solved(scores, size, start=None):
    """The root, the plain sandwich's errors and the jackknife's. `scores` gives a row for each independent unit."""
    start = np.zeros(size) if start is None else start
    root = optimize.root(lambda at: scores(at).sum(0), start, tol=1e-13).x
    u = scores(root)
    assert (np.abs(u.sum(0)) < 1e-7 * np.linalg.norm(u, axis=0)).all()
    own = np.stack([(scores(root - step) - scores(root + step)) / 2e-6 for step in 1e-6 * np.eye(size)], axis=-1)
    plain = np.linalg.solve(own.sum(0), u.T).T
    deleted = np.linalg.solve(own.sum(0) - own, u[..., None])[..., 0]
    return root, np.linalg.norm(plain, axis=0), np.linalg.norm(deleted, axis=0) * np.sqrt(1 - 1 / len(u))


class Weights:
    """For rows that are sorted by id and t, with no gaps."""

    def __init__(self, data, propensity=None, dropout=None, estimand="ate", max_weight=np.inf, ends=False, unit="id"):
        self.estimand, self.cap = estimand, max_weight
        self.units = np.unique(data[unit], return_inverse=True)[1]
        self.is_first = ~data.id.duplicated().to_numpy()
        self.first_row = np.flatnonzero(self.is_first)[np.cumsum(self.is_first) - 1]
        self.stays = data.id.eq(data.id.shift(-1)).to_numpy()
        could_leave = ((data.t < data.t.max()) & ~(ends & (data.y == 1))).to_numpy()
        self.Z = self.D = np.zeros((len(data), 0))
        self.a = np.zeros(len(data))
        self.sampling = data.get("sampling", pd.Series(1.0, data.index)).to_numpy()
        if propensity:
            treatment, terms = propensity.split(" ~ ")
            self.a = columns(treatment, data)[:, 1]
            self.Z = columns(terms, data)[self.first_row]
        if dropout:
            some = columns(dropout, data[could_leave])
            self.D = np.zeros((len(data), some.shape[1]))
            self.D[could_leave] = some
        self.size = self.Z.shape[1] + self.D.shape[1]

    def chances(self, gamma):
        return special.expit(self.Z @ gamma[: self.Z.shape[1]]), special.expit(self.D @ gamma[self.Z.shape[1] :])

    def __call__(self, gamma):
        (e, stays), weights = self.chances(gamma), np.ones(len(self.a))
        if self.Z.size:
            weights *= {"ate": 1, "att": e, "overlap": e * (1 - e)}[self.estimand] / np.where(self.a, e, 1 - e)
        if self.D.size:
            weights *= stays / pd.Series(stays).groupby(self.first_row).cumprod().to_numpy()
        return np.minimum(weights, self.cap) * self.sampling

    def scores(self, gamma):
        e, stays = self.chances(gamma)
        of_treatment = self.Z * (self.is_first * (self.a - e))[:, None]
        of_dropout = self.D * (self.stays - stays)[:, None]
        return self.totals(np.hstack([of_treatment, of_dropout]) * self.sampling[:, None])

    def totals(self, rows):
        sums = np.zeros((self.units.max() + 1, rows.shape[1]))
        np.add.at(sums, self.units, rows)
        return sums


def written_out(people, width=1):
    """A row for each interval that a person enters."""
    counts = np.ceil(np.round(people.t / width, 9)).astype(int)
    rows = people.loc[people.index.repeat(counts)]
    k = rows.groupby(level=0).cumcount()
    return rows.assign(t=(k * width).round(9), y=rows.y * (k == counts[rows.index] - 1)).reset_index(drop=True)


def followed(n=300, visits=5, seed=0):
    """Frailer people get the drug, and people leave after a high outcome."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n), "frailty": rng.exponential(size=n), "sex": rng.choice(["f", "m"], n)})
    people["drug"] = 1 * (rng.random(n) < special.expit(0.7 * people.frailty - 1))
    people = people.assign(clinic=people.id % 25, own=rng.normal(size=n))
    data = people.merge(pd.Series(range(visits), name="t"), "cross")
    data["x"] = rng.normal(size=len(data))
    data["y"] = 0.5 * data.frailty - 0.3 * data.drug + 0.1 * data.t + 0.7 * data.own + rng.normal(size=len(data))
    data["b"], data["count"] = 1 * (data.y > 0.5), rng.poisson(np.exp(data.y / 2))
    leaves = pd.Series(rng.random(len(data)) < special.expit(0.5 * data.y - 2.2))
    return data[leaves.groupby(data.id).cumsum() - leaves == 0].reset_index(drop=True)


def cohort(n=400, seed=0):
    """A row a person, with the months until death, dropout or the study's end at 24."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n), "age": rng.normal(60, 10, n), "sex": rng.choice(["f", "m"], n)})
    old = (people.age - 60) / 10
    people["drug"] = 1 * (rng.random(n) < special.expit(0.6 * old))
    death = rng.exponential(30 / np.exp(0.5 * old - 0.4 * people.drug))
    end = np.minimum(rng.exponential(60 / np.exp(0.3 * old)), 24)
    return people.assign(t=np.minimum(death, end), y=1 * (death < end), clinic=people.id % 25)
