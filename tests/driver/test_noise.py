"""How "auto" notices noise, and which point it then gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")


def error(x):
    return np.sum((x - 1) ** 2, axis=-1)


def test_only_the_noisy_trials_are_treated_so_and_their_value_is_not_luck():
    rng, calls, levels = np.random.default_rng(0), [], np.array([0.0, *[1.0] * 7])

    def fun(x, level):
        calls.append(x)
        return error(x) + level * rng.normal()

    settings = {"args": jaxes.per_trial(levels), "max_evals": 3000, "keep_points": True, "jit": False}
    result = jaxes.minimize(fun, np.zeros(3), **settings)
    assert len(calls) == result.nfev.sum() == len(result.points.fun) and result.nfev.max() <= 3000
    assert result.success.tolist() == [True] + [False] * 7 and result.fun[0] < 1e-20
    assert np.abs(result.fun - error(result.x)).max() < 1 and result.points.fun.min() < -2.5
    luckiest = [np.argmin(np.where(result.points.trial == i, result.points.fun, 9)) for i in range(1, 8)]
    assert np.mean(error(result.x[1:])) < np.mean(error(result.points.x[luckiest]))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum(x**2),
        lambda x: np.sum(np.sign(x)),
        lambda x: np.sum(np.abs(x)),
        lambda x: 30 + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
    ],
    ids=["bowl", "jump", "kink", "cancellation"],
)
def test_a_start_where_a_rounding_changes_the_value_is_not_noise_and_is_not_repeated(fun):
    result = jaxes.minimize(fun, np.zeros(3), max_evals=230, keep_points=True, jit=False)
    assert "noisy" not in str(result) and len(np.unique(result.points.x, axis=0)) == result.nfev == 230


@pytest.mark.slow
def test_noise_that_a_start_does_not_show_is_noticed_later():
    rng = np.random.default_rng(0)

    def fun(x):
        return error(x) + (error(x) < 0.5) * rng.normal() / 10 + 10 * np.abs(x[0] - x[1])

    result = jaxes.minimize(fun, [-3.0, -3.0], max_evals=20_000, jit=False)
    assert "noisy" in str(result) and abs(result.fun - error(result.x)) < 0.15


@pytest.mark.slow
def test_a_key_gives_the_same_kind_of_answer_also_after_a_checkpoint(tmp_path):
    def search(**settings):
        def fun(x, key):
            return jnp.sum((x - 1) ** 2) + jax.random.normal(key)

        return jaxes.minimize(fun, np.zeros(5), has_key=True, trials=6, max_evals=20_000, **settings)

    whole, halted = (
        search(),
        search(checkpoint=tmp_path / "run", callback=lambda so_far: so_far.restarts.any()),
    )
    assert np.all(halted.status == jaxes.Status.CALLBACK)
    np.testing.assert_array_equal(search(checkpoint=tmp_path / "run").x, whole.x)
    assert np.median(error(whole.x)) < 0.03 and np.abs(whole.fun).max() < 1
