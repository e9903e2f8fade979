import jax.numpy as jnp
import numpy as np

from tests.subjects import Subject


def fun(x):
    return jnp.sum((x["w"] - 0.5) ** 2) + 3 * (x["b"] + 0.25) ** 2


def subject(factory):
    return Subject(factory, {"w": np.array([[1.0, -1.0], [2.0, 0.0]]), "b": np.array(1.0)}, 0.7, fun, 1e-6)
