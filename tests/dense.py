"""Textbook calculations with whole matrices and loops over subjects. They share no code with the package."""

import numpy as np
from scipy import optimize, special

MEANS = {
    "gaussian": (lambda eta: eta, lambda mu: np.ones_like(mu), lambda mu: np.ones_like(mu)),
    "binomial": (special.expit, lambda mu: mu * (1 - mu), lambda mu: mu * (1 - mu)),
    "poisson": (np.exp, lambda mu: mu, lambda mu: mu),
}


def jacobian(function, at, step=1e-3):
    """Fourth-order central differences."""

    def column(h):
        return (8 * (function(at + h) - function(at - h)) - function(at + 2 * h) + function(at - 2 * h)) / (12 * step)

    return np.column_stack([column(h) for h in step * np.eye(len(at))])


def correlation(structure, t, rho):
    lag = np.abs(t[:, None] - t)
    return {"ar1": rho**lag, "exchangeable": np.where(lag == 0, 1, rho), "independence": np.eye(len(t))}[structure]


class GEECell:
    """Parameters: the columns' coefficients, the scale, and rho unless the structure is independence."""

    def __init__(self, data, columns, structure, family="gaussian"):
        self.structure, self.family, self.q = structure, family, len(columns)
        data = data.assign(one=1.0).sort_values(["id", "t"])
        self.subjects = {i: (s[columns].to_numpy(), s.y.to_numpy(float), s.t.to_numpy()) for i, s in data.groupby("id")}
        start = np.append([0.3, 0.4, -0.3], [1.0] + [0.5] * (structure != "independence"))  # the truth
        self.params = optimize.root(self.total, start, tol=1e-12).x
        for _ in range(2):
            self.params -= np.linalg.solve(jacobian(self.total, self.params), self.total(self.params))

    def terms(self, params):
        inverse, slope, variance = MEANS[self.family]
        beta, scale, rho = params[: self.q], params[self.q], params[-1]
        for x, y, t in self.subjects.values():
            mu = inverse(x @ beta)
            d, sd, r = slope(mu)[:, None] * x, np.sqrt(variance(mu)), correlation(self.structure, t, rho)
            weighted = np.linalg.solve(np.outer(sd, sd) * r, d)
            e = (y - mu) / sd
            excess = np.outer(e, e) - scale * r
            paired = {"ar1": [np.diag(excess, 1).sum()], "exchangeable": [np.triu(excess, 1).sum()], "independence": []}
            yield np.concatenate([weighted.T @ (y - mu), [np.trace(excess)], paired[self.structure]]), weighted.T @ d

    def scores(self, params):
        return np.array([score for score, _ in self.terms(params)])

    def total(self, params):
        return self.scores(params).sum(axis=0)

    def sensitivity(self, params):
        """Expected for the mean's equations, observed for the rest."""
        matrix = -jacobian(self.total, params)
        matrix[: self.q] = 0
        matrix[: self.q, : self.q] = sum(information for _, information in self.terms(params))
        return matrix

    def profiled(self, p, ids, params=None):
        """Scores for all of `ids`, A and b, with everything after the first p parameters profiled out."""
        params = self.params if params is None else params
        scores, s = self.scores(params), self.sensitivity(params)
        projection = s[:p, p:] @ np.linalg.inv(s[p:, p:])
        own = dict(zip(self.subjects, scores[:, :p] - scores[:, p:] @ projection.T, strict=True))
        u, a = np.array([own.get(i, np.zeros(p)) for i in ids]), s[:p, :p] - projection @ s[p:, :p]
        return u, a, a @ params[:p] + u.sum(axis=0)


def cells(data, columns, structure, family="gaussian"):
    return {key: GEECell(part, columns, structure, family) for key, part in data.groupby(["cohort", "period"])}


def stacked(cells, p, ids, at=None):
    """U, A and b with the groups added up and the blocks side by side."""
    blocks = sorted({block for _, block in cells})
    parts = {key: cell.profiled(p, ids, None if at is None else at(cell)) for key, cell in cells.items()}
    u, a, b = zip(
        *([sum(v[i] for (_, j), v in parts.items() if j == block) for i in range(3)] for block in blocks), strict=True
    )
    return np.hstack(u), np.vstack(a), np.concatenate(b)


def gmm(u, a, b):
    weight = np.linalg.inv(u.T @ u)
    covariance = np.linalg.inv(a.T @ weight @ a)
    theta = covariance @ a.T @ weight @ b
    return theta, covariance, (b - a @ theta) @ weight @ (b - a @ theta)


def common_root(blocks, p):
    """Theta for the sum of the blocks' first p equations, and each block's other parameters."""
    blocks = list(blocks)

    def split(vector):
        return vector[:p], vector[p:].reshape(len(blocks), -1)

    def equations(vector):
        theta, own = split(vector)
        totals = [block.total(np.append(theta, values)) for block, values in zip(blocks, own, strict=True)]
        return np.concatenate([sum(total[:p] for total in totals), *(total[p:] for total in totals)])

    start = np.concatenate([blocks[0].params[:p], *(block.params[p:] for block in blocks)])
    return split(optimize.root(equations, start, tol=1e-12).x)


def jackknife(u, a, b, parts):
    """The corrected estimate, and each subject's influence on it. `parts` has each subject's own part of `a`."""
    theta, covariance, _ = gmm(u, a, b)
    weight = np.linalg.inv(u.T @ u)
    to_theta, influences = covariance @ a.T @ weight, []
    for row, part in zip(u, parts, strict=True):
        d = to_theta @ row
        h = row @ weight @ row - d @ np.linalg.solve(covariance, d)
        theta = theta + d * h / (1 - h)
        influences.append(np.linalg.solve(np.eye(len(theta)) - to_theta @ part, d) / (1 - h))
    return theta, np.array(influences) * np.sqrt(1 - 1 / len(u))
