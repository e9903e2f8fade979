import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.usefixtures("quick_compile")


def two(x):
    return jnp.sum(x**2), jnp.sum((x - 1) ** 2)


@pytest.mark.slow
def test_front_of_each_trial_and_its_checkpoint(tmp_path):
    settings = {"bounds": (0.25, 2), "trials": 2, "method": jaxes.mo_cma_es(popsize=6)}
    early = jaxes.minimize_multi(two, [2.0, 2.0], max_evals=20, checkpoint=tmp_path / "run", **settings)
    assert list(early.nfev) == [18, 18]
    assert not early.nondominated.all()
    for values, mask, volume in zip(early.fun, early.nondominated, early.hypervolume([9, 9])):
        np.testing.assert_array_equal(mask, moocore.is_nondominated(values, keep_weakly=True))
        assert volume == pytest.approx(moocore.hypervolume(values, ref=[9, 9]))

    front = jaxes.minimize_multi(two, [2.0, 2.0], max_evals=3000, checkpoint=tmp_path / "run", **settings)
    np.testing.assert_array_equal(
        front.x, jaxes.minimize_multi(two, [2.0, 2.0], max_evals=3000, **settings).x
    )
    np.testing.assert_allclose(front.x[:, [0, -1], 0], [[0.25, 1]] * 2, atol=1e-3)
    assert "6 of 6 points" in repr(front)
    with pytest.raises(ValueError, match="2 finite numbers"):
        front.hypervolume([1, 2, 3])


@pytest.mark.slow
def test_plain_python_with_categories_and_three_objectives():
    space, calls = {"kind": jaxes.Categorical(["a", "b", "bad", "c"]), "n": jaxes.Integer(0, 9)}, []

    def fun(x):
        calls.append(x)
        if len(calls) == 1700:
            raise RuntimeError("late")
        return [(x["kind"] != kind) + abs(x["n"] - 7) for kind in "abc"]

    front = jaxes.minimize_multi(fun, space=space, max_evals=1000)
    assert (front.method, front.nfev, len(calls)) == ("mo-hybrid", 997, 997)
    assert sorted(zip(front.x["kind"], front.x["n"])) == [(k, 7) for k in "abc"]
    seen = []
    with pytest.raises(RuntimeError, match="late") as caught:
        jaxes.minimize_multi(fun, space=space, objectives=3, callback=lambda front: seen.append(front.nfev))
    assert caught.value.jaxes_result.nfev == seen[-1] == 696


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fun": jnp.sum}, "two or more objectives"),
        ({"method": "cma-es"}, "for one objective"),
        ({"objectives": 3}, r"\(12, 3\)"),
        ({"max_evals": 12, "jit": False}, "pass objectives="),
        ({"method": jaxes.nsga3(directions=np.eye(3), objectives=2)}, "a column for each of 2"),
        ({"method": jaxes.mo_hybrid(archive=2000), "objectives": 3}, "an archive of at most 1,000"),
        ({"method": jaxes.with_constraints(jaxes.nsga2(), ineq=jnp.sum)}, "takes constraints itself"),
        ({"bounds": (3, 4)}, "inside the bounds"),
        ({"x0": None, "space": jaxes.Categorical([1, 2, 3]), "method": "mo-cma-es"}, "nsga2"),
    ],
)
def test_bad_input_says_what_to_pass(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxes.minimize_multi(**{"fun": two, "x0": [0.0, 0.0]} | settings)
