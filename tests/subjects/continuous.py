import functools

import jax.numpy as jnp
import numpy as np

import jaxes
from tests.subjects import Subject


def fun(x):
    return jnp.sum((x["w"] - 0.5) ** 2) + 3 * (x["b"] + 0.25) ** 2


def quartic(x):
    return fun(x) + fun(x) ** 2 / 10


def shrinking(step):
    return 0.98**step


def subject(factory):
    by_rank = factory not in (jaxes.ars, jaxes.mppi, jaxes.l_shade, jaxes.lq_cma_es)
    if factory in (jaxes.open_es, jaxes.ars):  # these learn no step size
        factory = functools.partial(factory, sigma_schedule=shrinking)
    elif factory is jaxes.mppi:
        factory = functools.partial(factory, popsize=40, sigma_decay=0.98, normalize=True)
    x0 = {"w": np.array([[1.0, -1.0], [2.0, 0.0]]), "b": np.array(1.0)}
    # An exact model would propose the optimum again and again, and rounding would rank those points.
    return Subject(factory, x0, 0.7, quartic if factory is jaxes.lq_cma_es else fun, 1e-6, by_rank=by_rank)
