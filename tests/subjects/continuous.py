import functools

import jax.numpy as jnp
import numpy as np

import jaxes
from tests.subjects import Subject


def fun(x):
    return jnp.sum((x["w"] - 0.5) ** 2) + 3 * (x["b"] + 0.25) ** 2


def shrinking(step):
    return 0.98**step


def subject(factory):
    if factory is jaxes.open_es:  # it learns no step size
        factory = functools.partial(factory, sigma_schedule=shrinking)
    return Subject(factory, {"w": np.array([[1.0, -1.0], [2.0, 0.0]]), "b": np.array(1.0)}, 0.7, fun, 1e-6)
