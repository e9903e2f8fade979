"""CEM, MPPI and ARS against their formulas and evosax, and in control loops."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from bench import control
from tests.helpers import drive, sphere

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
X0, SIGMA0 = np.array([1.0, -0.5, 0.25]), np.array([0.5, 1.0, 2.0])
Q = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 0.5]])
slow = pytest.mark.slow


def quadratic(xs):
    return np.einsum("ni,ij,nj->n", xs, Q, xs) / 2


def generation(es, state=None, fun=quadratic):
    xs, pending = es.ask(es.init(KEY, X0, SIGMA0) if state is None else state)
    xs = np.asarray(xs)
    return xs, es.tell(pending, fun(xs))


def test_mppi_meets_its_closed_forms_on_a_quadratic():
    """The paper's second term turns the prior N(U, Sigma) into N(0, Sigma), whose posterior mean is 0."""
    precision = np.diag(SIGMA0**-2)
    for temperature, control_cost in ((0.5, 0.0), (3.0, 0.0), (3.0, 1.0)):
        es = jaxes.mppi(popsize=200_000, temperature=temperature, control_cost=control_cost)
        expected = np.linalg.solve(precision + Q / temperature, precision @ X0) * (1 - control_cost)
        state = generation(es)[1]
        np.testing.assert_allclose(es.mean(state), expected, atol=0.1 if control_cost else 0.015)
        np.testing.assert_array_equal(es.std(state), SIGMA0)


@slow
def test_mppi_weighs_clipped_samples_by_normalised_costs_and_the_covariance_of_its_noise():
    es = jaxes.mppi(normalize=True, temperature=0.3, control_cost=0.5, noise_beta=2.0, lower=-1.0, upper=1.5)
    xs, pending = es.ask(es.init(KEY, np.linspace(-0.5, 1, 4), 0.7))
    xs, plan = np.asarray(xs), np.linspace(-0.5, 1, 4)
    assert (xs.min(), xs.max()) == (-1, 1.5)
    power = np.array([1, 1, 1 / 4, 1])
    lags = np.subtract.outer(np.arange(4), np.arange(4))
    covariance = 0.7**2 * np.fft.ifft(power / power.mean()).real[lags]
    costs = np.sum(xs**2, axis=1)
    weights = np.exp(-costs / costs.std() / 0.3 - 0.5 * (xs - plan) @ np.linalg.solve(covariance, plan))
    np.testing.assert_allclose(es.mean(es.tell(pending, 1e9 * costs)), weights @ xs / weights.sum())


@pytest.mark.parametrize("about", ["elites", pytest.param("old_mean", marks=slow)])
def test_cem_fits_its_elites_and_samples_the_best_and_the_mean_again(about):
    es = jaxes.cem(spread_about=about, keep_elites=3, include_mean=True, lower=-1.0, upper=2.0)
    xs, state = generation(es)
    assert (len(xs), xs.min(), xs.max()) == (40, -1, 2)
    elites = xs[np.argsort(quadratic(xs))[:10]]
    spread = elites.std(axis=0) if about == "elites" else np.sqrt(np.mean((elites - X0) ** 2, axis=0))
    np.testing.assert_allclose(es.mean(state), 0.1 * X0 + 0.9 * elites.mean(axis=0))
    np.testing.assert_allclose(es.std(state), 0.1 * SIGMA0 + 0.9 * spread)
    np.testing.assert_array_equal(es.ask(state)[0][:4], [*elites[:3], es.mean(state)])

    shifted = jaxes.shift_plan(es, state, 0.3, plan=elites[0])
    np.testing.assert_array_equal(es.mean(shifted), elites[0, [1, 2, 2]])
    np.testing.assert_allclose(es.std(shifted), 0.3)
    assert es.best(shifted)[1] == np.inf
    again = np.asarray(es.ask(shifted)[0][:3])
    np.testing.assert_array_equal(again[:, :2], elites[:3, 1:])
    assert not np.any(again[:, 2] == elites[:3, 2])


@slow
def test_the_population_of_icem_decays_until_the_plan_is_shifted():
    es = jaxes.cem(popsize=40, elites=10, popsize_decay=1.25)
    state, counts = es.init(KEY, X0, SIGMA0), []
    for _ in range(5):
        counts.append(int(es.ask(state)[1].active.sum()))
        state = generation(es, state)[1]
    assert counts == [40, 32, 25, 20, 20]
    assert es.evaluations(state) == sum(counts)
    chex.assert_trees_all_equal(es.mean(generation(es, state, lambda xs: np.ones(40))[1]), es.mean(state))
    assert es.ask(jaxes.shift_plan(es, state, None))[1].active.all()


def test_coloured_noise_has_its_spectrum_along_time_and_unit_variance():
    es = jaxes.cem(popsize=20_000, noise_beta=2.0)
    xs = es.ask(es.init(KEY, {"force": np.zeros((9, 2)), "gain": 0.0}))[0]
    force = np.asarray(xs["force"])
    power = np.mean(np.abs(np.fft.rfft(force, axis=1)) ** 2, axis=(0, 2))
    np.testing.assert_allclose(power / power[1], np.array([1, 1, 2, 3, 4]) ** -2.0, rtol=0.04)
    np.testing.assert_allclose([*force.std(axis=0).ravel(), np.std(xs["gain"])], 1, rtol=0.03)
    assert abs(np.corrcoef(force[:, 0].T)[0, 1]) < 0.03


def test_cem_holds_its_spread_only_after_an_unannounced_change():
    es = jaxes.cem()

    def spread_after(state, offset):
        for _ in range(30):
            xs, pending = es.ask(state)
            state = es.tell(pending, offset + quadratic(np.asarray(xs)), xs=xs)
        return state, np.asarray(es.std(state))

    settled, spread = spread_after(es.init(KEY, X0, SIGMA0), 0)
    assert spread.max() < 1e-3
    held, spread = spread_after(settled, 1)
    assert np.all(spread >= SIGMA0)
    for state in (settled, held):
        assert spread_after(es.replace(state, forget_best=True), 1)[1].max() < 1e-3


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(0.02), pytest.param(None, marks=slow)], ids=["sgd", "default"]
)
def test_ars_takes_the_steps_of_evosax_on_the_same_samples(optimizer):
    from evosax.algorithms import ARS

    es = jaxes.ars(popsize=16, elites=4, optimizer=optimizer)
    peer = ARS(16, jnp.zeros(3), optax.sgd(0.02), optax.constant_schedule(0.03))
    ours, theirs = es.init(KEY, X0, 0.03), peer.init(KEY, X0, peer.default_params)
    for _ in range(20):
        xs, ours = generation(es, ours)
        theirs, _ = peer.tell(KEY, xs, quadratic(xs), theirs, peer.default_params)
        np.testing.assert_allclose(es.mean(ours), theirs.mean, rtol=1e-9)
    assert np.linalg.norm(theirs.mean - X0) > 0.3


@slow
def test_a_plan_of_several_arrays_is_shifted_inside_wrappers_and_under_vmap():
    es = jaxes.with_spread_limits(jaxes.cem(keep_elites=1), 0.2)
    first = es.init(KEY, {"u": np.arange(6.0).reshape(3, 2), "gain": 7.0})
    state = drive(es, first, lambda x: sphere(x["u"]), 1)
    batch = jax.jit(jax.vmap(lambda sigma: jaxes.shift_plan(es, state, sigma)))(np.array([0.1, 0.5]))
    np.testing.assert_allclose(es.std(batch)["gain"], [0.2, 0.5])
    one = jax.tree.map(lambda leaf: leaf[0], batch)
    assert es.mean(one)["gain"] == es.mean(state)["gain"]
    np.testing.assert_array_equal(es.mean(one)["u"], np.asarray(es.mean(state)["u"])[[1, 2, 2]])
    np.testing.assert_array_equal(es.ask(one)[0]["u"][0, :2], es.best(state)[0]["u"][1:])


@slow
def test_they_control_a_pendulum_as_well_as_evosax_for_10_000_steps():
    def cost(controller):
        return jax.jit(lambda: control.control(controller, KEY)[0])()

    jax.config.update("jax_disable_most_optimizations", False)
    with jax.enable_x64(False):
        aim = cost(control.evosax())
        for name in ("cem(noise_beta=2)", "mppi(noise_beta=2)", "cma_es(), floor 0.3, ceiling 4"):
            assert cost(control.ours(control.STRATEGIES[name])) < aim, name


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxes.cem(popsize=10, elites=10), "elites must be below popsize"),
        (lambda: jaxes.cem(elites=4, keep_elites=3, include_mean=True), "keep_elites must be below 3"),
        (lambda: jaxes.cem(popsize=8, keep_elites=2).init(KEY, X0), "keep_elites must be below 2"),
        (lambda: jaxes.cem(smoothing=1), r"smoothing must be a number in \[0, 1\)"),
        (lambda: jaxes.cem(popsize_decay=0.8), r"popsize_decay must be a number in \[1, "),
        (lambda: jaxes.cem(spread_about="mean"), "'old_mean', 'elites'"),
        (lambda: jaxes.mppi(temperature=0), "temperature must be"),
        (lambda: jaxes.mppi(noise_beta=-1), "noise_beta must be"),
        (lambda: jaxes.mppi(upper=0.5).init(KEY, X0), "x0 must be inside the bounds"),
        (lambda: jaxes.ars(popsize=8, elites=5), "at most 4"),
        (lambda: jaxes.ars(popsize=7), "must be even"),
        (lambda: jaxes.shift_plan(es := jaxes.mppi(), es.init(KEY, 1.0), None), "first axis is time"),
        (lambda: jaxes.shift_plan(es := jaxes.cem(), es.init(KEY, X0, SIGMA0), -1.0), "sigma must be"),
        (lambda: jaxes.shift_plan(es := jaxes.cem(), es.init(KEY, X0, SIGMA0), 1, plan=X0[:2]), "plan"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
