"""The self-adaptive evolution strategy."""

from typing import NamedTuple

from jax import Array

from jaxes._core import options
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies._forms import Diagonal
from jaxes._strategies._selection import selection_options
from jaxes._strategies.ma._self_adaptive import SelfAdaptive


class Model(NamedTuple):
    mean: Array  # (d,), x
    sigma: Array  # (d,)


class SAES(SelfAdaptive):
    form = Diagonal()

    def start(self, key: Array, mean: Array, sigma: Array) -> Model:
        return Model(mean, sigma)


def sa_es(*, popsize: int | None = None, mu: int | None = None, tau: Scalar | None = None) -> Strategy:
    """The (mu/mu, lambda) evolution strategy with one self-adapted step size.

    Each offspring draws a step size of its own, and the best mu average their points and step sizes. It
    learns no shape, so it is a baseline for well-scaled problems alone. A generation takes O(popsize d) time
    and memory.

    Args:
        popsize: Samples in a generation, at least 4; 4 mu by default, or 20.
        mu: How many of them are averaged; a quarter by default.
        tau: The spread of the logarithm of an offspring's step size; 1 / sqrt(2 d) by default.

    Reference: H.-G. Beyer, "Design Principles for Matrix Adaptation Evolution Strategies", tutorial, 2020.
    """
    return Strategy("sa-es", SAES, selection_options(popsize, mu, 4), {"tau": options.number("tau", tau)})
