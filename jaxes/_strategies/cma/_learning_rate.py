"""A learning rate that keeps the signal-to-noise ratio of an update constant (Nomura et al., 2023)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_RATIO = 1.4  # alpha: the wanted signal-to-noise ratio, for each unit of the rate
_PACE = 0.1  # gamma


class Rate(NamedTuple):
    signal: Array  # E, the moving average of the updates
    power: Array  # V, that of their squared norms
    value: Array  # eta


def first_rate(zeros: Array) -> Rate:
    """A rate of 1, for updates shaped like `zeros`."""
    return Rate(zeros, jnp.zeros((), zeros.dtype), jnp.ones((), zeros.dtype))


def adapt(rate: Rate, update: Array, beta: float) -> Rate:
    """The rate after one more update, given in coordinates where the Fisher metric is the identity."""
    signal = (1 - beta) * rate.signal + beta * update
    power = (1 - beta) * rate.power + beta * jnp.sum(update**2)
    squared = jnp.sum(signal**2)
    ratio = (squared - power * beta / (2 - beta)) / (power - squared)
    excess = jnp.clip(ratio / (_RATIO * rate.value) - 1, -1, 1)
    factor = jnp.exp(jnp.minimum(_PACE * rate.value, beta) * excess)
    return Rate(signal, power, jnp.minimum(1, rate.value * factor))
