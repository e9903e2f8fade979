import functools

import jax.numpy as jnp
import numpy as np

import jaxes
from tests.subjects import Subject

SPACE = {
    "w": jaxes.Real(-2, 3, shape=2),
    "rate": jaxes.Real(1e-3, 10, log=True),
    "n": jaxes.Integer(-4, 9),
    "size": jaxes.Ordinal([16, 32, 64]),
}
X0 = {"w": np.array([1.0, -1.0]), "rate": np.array(1.0), "n": np.array(3.0), "size": np.array(32.0)}


def fun(x):
    real = jnp.sum((x["w"] - 0.5) ** 2) + jnp.log(10 * x["rate"]) ** 2
    return real + (x["n"] - 2) ** 2 + jnp.abs(x["size"] - 32) / 16 + (x.get("kind", 7) != 7)


def subject(factory):
    space, x0 = SPACE, X0
    if factory is jaxes.cat_cma_margin:
        space, x0 = space | {"kind": jaxes.Categorical([5, 7, 1])}, x0 | {"kind": np.array(5.0)}
    return Subject(functools.partial(factory, space=space), x0, 0.7, fun, 1e-6)
