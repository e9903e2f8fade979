"""The fast forms of the NES updates against dense ones, on the same samples."""

import cmaes
import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxes
from jaxes._math import nes, paths

pytestmark = pytest.mark.usefixtures("quick_compile")

DIM = 6
PROBLEM = jaxes.problems.rotate(jaxes.problems.ellipsoid(DIM, 1e3))


def test_xnes_agrees_with_the_cmaes_package():
    es = jaxes.xnes(popsize=10)
    state, theirs = (
        es.init(jax.random.key(0), PROBLEM.x0, 2.0),
        cmaes.XNES(PROBLEM.x0, 2.0, population_size=10),
    )
    for _ in range(50):
        xs, pending = es.ask(state)
        values = np.asarray(PROBLEM(xs))
        theirs.tell(list(zip(np.array(xs), values)))
        state = es.tell(pending, values)
    np.testing.assert_allclose(es.mean(state), theirs._mean, rtol=1e-6)
    np.testing.assert_allclose(es.std(state), theirs._sigma * np.linalg.norm(theirs._B, axis=1), rtol=1e-6)


class DenseFMNES:
    """Algorithm 1 of the paper with full matrices, `expm` and `eigh`, and the tables' constants."""

    def __init__(self, mean, sigma, size):
        self.m, self.sigma, self.size, self.clean = mean, sigma, size, True
        self.forget()

    def forget(self):
        self.b, self.p_s, self.p_c, self.gamma = np.eye(DIM), np.zeros(DIM), np.zeros(DIM), 1

    def tell(self, xs, values):
        d, n, eye = DIM, self.size, np.eye(DIM)
        z = np.linalg.solve(self.b, ((xs - self.m) / self.sigma).T).T
        lengths = np.linalg.norm(z, axis=1).round(9)  # the two of a pair tie
        z = z[np.lexsort((np.where(values < np.inf, 0, lengths), values))]
        feasible = np.sum(values < np.inf)
        if self.clean and feasible < n:
            self.clean = False
            self.forget()
        r = nes.utilities(n)
        mu_eff, b = 1 / np.sum(r**2), self.b
        c_s = paths.sigma_path_rate(d, mu_eff) / (2 * np.log(d + 1))
        self.p_s = paths.cumulate(self.p_s, c_s, mu_eff, (r - 1 / n) @ z)
        phase = np.searchsorted([0.1, 1], np.linalg.norm(self.p_s) / paths.chi(d))
        alpha = nes.distance_exponent(d) * min(1, np.sqrt(feasible / d)) * np.sqrt(feasible / n)
        w = r * np.exp((phase == 2) * alpha * np.linalg.norm(z, axis=1))
        w = w / w.sum() - 1 / n
        eta_s = (
            2 * np.tanh((0.025 * feasible + 0.75 * d + 10) / (d + 4)),
            np.tanh((0.024 * feasible + 0.7 * d + 20) / (d + 12)),
            1,
        )[phase]
        eta_b = (12, 168, 180)[phase] * d * np.tanh(0.02 * feasible) / (47 * d**2 + 6400)

        moment = (z.T * w) @ z
        self.m = self.m + self.sigma * b @ (w @ z)
        self.sigma *= np.exp(eta_s * np.trace(moment) / d / 2)
        new = b @ expm(eta_b / 2 * (moment - np.trace(moment) / d * eye))
        self.p_c = paths.cumulate(self.p_c, paths.covariance_path_rate(d, mu_eff), mu_eff, b @ (w @ z))
        e = np.linalg.eigh(b @ b.T)[1]
        tau = np.sum((new.T @ e) ** 2, axis=0) / np.sum((b.T @ e) ** 2, axis=0) - 1
        c_g = 1 / (3 * (d - 1))
        self.gamma = max(1, (1 - c_g) * self.gamma + c_g * np.sqrt(1 + min(1, d / n) * tau.max()))
        if phase == 2:
            grown, volume = e[:, tau > 0], self.gamma ** np.mean(tau > 0)
            new, self.sigma = (eye + (self.gamma - 1) * grown @ grown.T) @ new / volume, self.sigma * volume
        second, first = np.sort(np.sum((new.T @ e) ** 2, axis=0))[-2:]
        if self.clean or first > 1.2**2 * second:
            u = np.linalg.solve(b, self.p_c)
            new = new @ expm(paths.rank_one_rate(d, mu_eff) / 2 * (np.outer(u, u) - u @ u / d * eye))
        self.b = new


@pytest.mark.parametrize("size", [16, 12], ids=["dense", "low rank"])
def test_fm_nes_agrees_with_the_dense_algorithm_through_a_reset(size):
    """With fewer than d pairs an eigenvalue repeats, and the eigenvectors would not be unique."""
    es = jaxes.fm_nes(popsize=size, gap=1, basis="eigh")
    state, dense = es.init(jax.random.key(0), PROBLEM.x0, 2.0), DenseFMNES(PROBLEM.x0, 2.0, size)
    for generation in range(40):
        xs, pending = es.ask(state)
        values = np.array(PROBLEM(xs))
        values[: 3 * (generation in (15, 25))] = np.inf
        dense.tell(np.asarray(xs), values)
        state = es.tell(pending, values)
    np.testing.assert_allclose(es.mean(state), dense.m, rtol=1e-6)
    np.testing.assert_allclose(es.std(state), dense.sigma * np.linalg.norm(dense.b, axis=1), rtol=1e-6)
