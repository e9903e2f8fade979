import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Binary, Categorical, Integer, Ordinal, Real

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_plain_python_sees_names_and_true_values_and_converges():
    space = {
        "lr": Real(1e-5, 1e-1, log=True),
        "layers": Integer(1, 8),
        "wide": Integer(0, 10**9),
        "fixed": Integer(4, 4),
        "batch": Ordinal([16, 32, 64]),
        "mask": Binary(shape=2),
        "act": Categorical(["relu", "tanh", "gelu"]),
    }
    calls = []

    def fun(x):
        calls.append(x)
        wrong = (
            {"relu": 1, "tanh": 2, "gelu": 0}[x["act"]] + abs(len(range(x["layers"])) - 3) + x["mask"].sum()
        )
        return (
            5
            + wrong
            + np.log10(x["lr"] / 2e-4) ** 2
            + 16 / x["batch"]
            + np.log1p(abs(x["wide"] - 123_456_789))
        )

    with jax.enable_x64(False):
        result = jaxes.minimize(fun, space=space)
    x = result.x
    assert result.success, result
    assert (x["act"], x["layers"], x["wide"], x["batch"], list(x["mask"])) == (
        "gelu",
        3,
        123_456_789,
        64,
        [0, 0],
    )
    assert x["lr"] == pytest.approx(2e-4, rel=1e-5)
    assert (result.nfev, result.mean["act"], result.dtype) == (len(calls), "gelu", np.float64)
    assert all(1e-5 <= x["lr"] <= 1e-1 and 1 <= x["layers"] <= 8 and x["fixed"] == 4 for x in calls)


@pytest.mark.parametrize("variable", [Binary(shape=12), Categorical([0, 1, 2], shape=6)])
def test_a_space_without_real_numbers_converges(variable):
    result = jaxes.minimize(lambda x: -jnp.sum(jnp.cumprod(x == 1)), space=variable, trials=8)
    assert result.success.all(), result
    assert np.all(result.x == 1)


def test_a_continuous_method_searches_bounded_and_logarithmic_reals():
    space = {"rate": Real(1e-6, 1, log=True), "w": Real([0, -1], 1, shape=2), "free": Real()}

    def fun(x):
        return jnp.log(x["rate"] / 1e-4) ** 2 + jnp.sum((x["w"] - 2) ** 2) + (x["free"] - 7) ** 2

    result = jaxes.minimize(fun, space=space, method="fm-nes", history=lambda step: step.xs)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), [7, 1e-4, 1, 1], rtol=1e-5)
    assert result.history["w"].max() <= 1


@pytest.mark.slow
def test_restarts_begin_anywhere_in_the_space():
    seen = []
    budget = 200  # the first run is found flat after 20 d generations of 4 points
    space, settings = (Real(0, 100), Integer(0, 100)), {"restarts": "ipop", "max_evals": budget, "jit": False}
    method = jaxes.cma_es_margin(popsize=4)
    result = jaxes.minimize(
        lambda x: seen.append(x) or 1.0, sigma0=1e-3, space=space, method=method, **settings
    )
    assert result.restarts == 1
    assert abs(seen[0][0] - 50) < 0.1 < abs(seen[-1][0] - 50)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "cma-es"}, "real numbers only"),
        ({"method": "cma-es-margin", "space": Categorical([1, 2, 3])}, "cat_cma_margin"),
        ({"method": jaxes.cma_es_margin(space=Binary())}, "another space"),
        ({"method": jaxes.with_bounds(jaxes.cma_es(), 0, 1), "space": Real()}, "not both"),
        ({"bounds": (0, 1)}, "not both"),
        ({"x0": 9}, "inside the space"),
        ({"method": "nsga2"}, "minimize_multi"),
    ],
)
def test_a_method_that_does_not_fit_the_space_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxes.minimize(lambda x: x, **{"space": Integer(0, 5)} | settings)
