import functools

import jax.numpy as jnp
import numpy as np

import jaxes
from tests.subjects import Subject

SPACE = {"w": jaxes.Real(-2, 3, shape=2), "n": jaxes.Integer(-4, 9), "on": jaxes.Binary()}
X0 = {"w": np.array([1.0, -1.0]), "n": np.array(3.0), "on": np.array(0.5)}


def fun(x):
    return jnp.stack([jnp.sum((x["w"] - c) ** 2) + (x["n"] - 3 * c) ** 2 + x["on"] for c in (0, 1)])


def subject(factory):
    return Subject(functools.partial(factory, space=SPACE, popsize=6), X0, 0.7, fun, None, by_rank=False)
