"""`paper` against the paper's own closed form, built with its whole weight matrix."""

import dense
import numpy as np
import pytest
from support import fit, panel


def closed_form(cells, p, ids):
    """Theta and zeta from the sum of n_k^2 C_{k,i}, with every matrix as the paper defines it."""
    keys, n = sorted(cells), len(ids)
    d = {key: len(cells[key].params) - p for key in keys}
    psi_at = {key: np.arange(p) + at * p for at, key in enumerate(keys)}
    zeta_at = {key: np.arange(d[key]) + sum(d[other] for other in keys[:at]) for at, key in enumerate(keys)}
    g_at = {key: len(keys) * p + zeta_at[key] for key in keys}
    tau = np.zeros((n, len(keys) * p + sum(d.values())))
    for key, cell in cells.items():
        rows = np.searchsorted(ids, list(cell.subjects))
        tau[np.ix_(rows, np.append(psi_at[key], g_at[key]))] = cell.scores(cell.params)
    weight = np.linalg.inv(tau.T @ tau / n)
    size = {k: len({i for key in keys if key[0] == k for i in cells[key].subjects}) for k, _ in keys}
    s = {key: cell.sensitivity(cell.params) / size[key[0]] for key, cell in cells.items()}
    theta, zeta = slice(p), slice(p, None)

    def product(left, j, i, right):
        """The paper's A (left is theta) or B (left is zeta), for eta = right."""

        def v(rows, columns):
            return weight[np.ix_(rows[j], columns[i])]

        s_psi, s_g = s[j][:p, left].T, s[j][p:, left].T
        return (s_psi @ v(psi_at, psi_at) + s_g @ v(g_at, psi_at)) @ s[i][:p, right] + (
            s_psi @ v(psi_at, g_at) + s_g @ v(g_at, g_at)
        ) @ s[i][p:, right]

    zeta_list = np.concatenate([cells[key].params[p:] for key in keys])
    total, weighted = 0, 0
    for i in keys:
        c = np.zeros((p + len(zeta_list),) * 2)
        for j in (key for key in keys if key[0] == i[0]):
            c[:p, :p] += product(theta, j, i, theta)
            c[:p, p + zeta_at[i]] += product(theta, j, i, zeta)
            c[p + zeta_at[j], :p] = product(zeta, j, i, theta)
            c[np.ix_(p + zeta_at[j], p + zeta_at[i])] = product(zeta, j, i, zeta)
        total = total + size[i[0]] ** 2 * c
        weighted = weighted + size[i[0]] ** 2 * c @ np.append(cells[i].params[:p], zeta_list)
    return np.linalg.solve(total, weighted), n * np.linalg.inv(total)


@pytest.mark.parametrize(
    "family, structure, per_block",
    [("gaussian", "ar1", None), ("binomial", "exchangeable", None), ("poisson", "ar1", "x2")],
)
def test_paper_equals_the_closed_form(family, structure, per_block):
    data = panel(120, 12, family, keep=0.9)
    p = 2 if per_block else 3
    estimate, covariance = closed_form(dense.cells(data, ["one", "x1", "x2"], structure, family), p, data.id.unique())

    options = {"family": family, "correlation": structure, "per_block": per_block}
    result = fit(data, blocks="period", groups="cohort", combine="paper", **options)
    own = result.cell_params()
    np.testing.assert_allclose(result.params, estimate[:p], rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.cov_params(), covariance[:p, :p], rtol=0, atol=1e-9)
    np.testing.assert_allclose(own.estimate, estimate[p:], rtol=0, atol=1e-8)
    np.testing.assert_allclose(own.std_error, np.sqrt(np.diag(covariance))[p:], rtol=0, atol=1e-8)
