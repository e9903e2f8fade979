"""What the driver must know of a strategy before anything is compiled."""

import functools
from typing import Any, NamedTuple

import jax

from jaxes._core import generation
from jaxes._core.layout import Layout
from jaxes._core.memory import check_state_fits, device_memory, tree_bytes
from jaxes._core.method import Sample
from jaxes._core.options import x64_is_on
from jaxes._core.state import State
from jaxes._core.strategy import Strategy, bind


class Shapes(NamedTuple):
    size: int
    period: int
    objectives: int
    slice_size: int | None
    state: State  # of `jax.ShapeDtypeStruct`
    sample: Sample  # likewise
    trial_bytes: int  # roughly what one trial works on in a generation

    @property
    def trials_that_fit(self) -> int:
        """How many trials a device has room for at once, with their temporaries."""
        return max(1, device_memory() // (8 * self.trial_bytes))


def shapes_of(strategy: Strategy, layout: Layout) -> Shapes:
    """The shapes of a search; raises if the options do not suit the layout or the machine."""
    leaves, structure = jax.tree.flatten(strategy)
    abstract = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jax.typeof, leaves))
    return _shapes(structure, abstract, layout, x64_is_on())


@functools.lru_cache(maxsize=64)
def _shapes(structure: Any, leaves: tuple[Any, ...], layout: Layout, _x64: bool) -> Shapes:
    static: list[Any] = []

    def first_sample(strategy: Strategy, point: Any) -> tuple[State, Sample]:
        method = bind(strategy, layout)
        static.append((method.size, method.period, method.objectives, method.slice_size))
        state = generation.start(method, jax.random.key(0), point, point)
        return state, generation.ask(method, state)

    strategy = structure.unflatten(leaves)
    state, sample = jax.eval_shape(first_sample, strategy, jax.ShapeDtypeStruct((layout.dim,), layout.dtype))
    check_state_fits(strategy.name, layout.dim, state)
    size, period, objectives, slice_size = static[0]
    return Shapes(size, period, objectives, slice_size, state, sample, tree_bytes((state, sample)))
