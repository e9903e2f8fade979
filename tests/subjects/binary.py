import jax.numpy as jnp
import numpy as np

from tests.subjects import Subject

WANTED = np.arange(24).reshape(4, 6) % 3 == 0


def fun(x):
    return jnp.sum(jnp.where(WANTED, 1 - x["w"], x["w"])) + 3 * (1 - x["b"])


def subject(factory):
    return Subject(factory, {"w": np.zeros((4, 6)), "b": np.array(0.0)}, 0.45, fun, 0.0)
