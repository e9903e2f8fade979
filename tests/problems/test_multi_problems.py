import jax
import numpy as np
import pytest

import jaxes

SIZES = {"zdt4": (10,), "dtlz2": (14, 5), "wfg4": (12, 3), "welded_beam": (), "osy": (), "tnk": (), "mw1": ()}


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("name", SIZES)
def test_values_constraints_and_box_are_pymoos(name):
    sizes = dict(zip(("n_var", "n_obj"), SIZES[name]))
    theirs = pytest.importorskip("pymoo.problems").get_problem(name, **sizes)
    ours = getattr(jaxes.problems, name)(*SIZES[name])
    xs = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (50, theirs.n_var))
    values, ineq = theirs.evaluate(xs, return_values_of=["F", "G"])
    np.testing.assert_allclose(ours.bounds, [theirs.xl, theirs.xu], atol=1e-20)
    np.testing.assert_allclose(jax.jit(ours.fun)(xs), values, atol=1e-11)
    np.testing.assert_allclose(jax.jit(ours.ineq)(xs) if ours.ineq else xs[:, :0], ineq, atol=1e-11)
