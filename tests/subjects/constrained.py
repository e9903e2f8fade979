import functools

import jax.numpy as jnp
import numpy as np

from tests.subjects import Subject
from tests.subjects.continuous import fun

X0 = {"w": np.array([[1.0, -1.0], [2.0, 0.0]]), "b": np.array(1.0)}


def ineq(x):
    """The first is active at the optimum, where `fun` is 3 / 16."""
    return jnp.stack([-x["b"], jnp.sum(x["w"] ** 2) - 9])


def eq(x):
    return x["b"] * (1 + x["w"][0, 0] ** 2)


def subject(factory):
    if hasattr(factory(), "ineq"):
        make = functools.partial(factory, ineq=ineq, lower=-2.0, upper=3.0)
        return Subject(make, X0, 0.7, fun, 3 / 16 + 1e-5, lambda x: jnp.all(ineq(x) <= 0))
    make = functools.partial(factory, eq=eq)
    return Subject(make, X0, 0.7, fun, 3 / 16 + 1e-5, lambda x: abs(eq(x)) <= 1e-6)
