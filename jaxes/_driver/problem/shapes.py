"""What the driver must know of a strategy before anything is compiled."""

import functools
from typing import Any, NamedTuple

import jax

from jaxes._backend.compile_options import Workload
from jaxes._backend.memory import check_state_fits, device_memory, tree_bytes
from jaxes._backend.tracing import x64_is_on
from jaxes._core import generation
from jaxes._core.layout import Layout
from jaxes._core.method import Sample
from jaxes._core.per_trial import of_trial
from jaxes._core.start import KEY_IMPL
from jaxes._core.state import State
from jaxes._core.strategy import Strategy, bind
from jaxes._core.wrapper import front_of, is_local, population_of, queues, slice_size_of

_TRAITS = "size", "period", "objectives"  # of the method


class Shapes(NamedTuple):
    size: int
    period: int
    objectives: int
    slice_size: int | None
    is_local: bool
    queues: bool
    population: int  # of a generation
    always_completes: bool  # whether every tell ends a generation
    state: State  # of `jax.ShapeDtypeStruct`
    sample: Sample  # likewise
    trial_bytes: int  # roughly what one trial works on in a generation

    @property
    def value_shape(self) -> tuple[int, ...]:
        """Of what the objective gives for one point."""
        return () if self.objectives == 1 else (self.objectives,)

    def workload(self, tree: Any) -> Workload:
        """Of a generation with the functions in `tree`."""
        return Workload(self.trial_bytes, self.sample.points, tree)

    @property
    def trials_that_fit(self) -> int:
        """How many trials a device has room for at once, with their temporaries."""
        return max(1, device_memory() // (8 * self.trial_bytes))


def shapes_of(strategy: Strategy, layout: Layout) -> Shapes:
    """The shapes of a search; raises if the options do not suit the layout or the machine."""
    leaves, structure = jax.tree.flatten(of_trial(strategy, 0))
    abstract = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jax.typeof, leaves))
    return _shapes(structure, abstract, layout, x64_is_on())


@functools.lru_cache(maxsize=64)
def _shapes(structure: Any, leaves: tuple[Any, ...], layout: Layout, _x64: bool) -> Shapes:
    static: dict[str, Any] = {}

    def first_sample(strategy: Strategy, point: Any) -> tuple[State, Sample]:
        method = bind(strategy, layout)
        state = generation.start(method, jax.random.split(jax.random.key(0, impl=KEY_IMPL)), point, point)
        sample = generation.ask(method, state)
        values = method.zeros(method.size, method.objectives)
        completes = method.completes(state.model, sample, values[:, 0] if method.objectives == 1 else values)
        static.update({name: getattr(method, name) for name in _TRAITS}, always_completes=completes is True)
        static.update(slice_size=slice_size_of(method), is_local=is_local(method))
        static.update(queues=queues(method), population=population_of(method))
        if method.objectives > 1:  # selection compares each parent and child with every other
            static["pairs"] = (len(front_of(method, state.model)[0]) + method.size) ** 2
        return state, sample

    strategy = structure.unflatten(leaves)
    state, sample = jax.eval_shape(first_sample, strategy, jax.ShapeDtypeStruct((layout.dim,), layout.dtype))
    check_state_fits(strategy.name, layout.dim, state)
    trial_bytes = tree_bytes((state, sample)) + static.pop("pairs", 0) * layout.dtype.itemsize
    return Shapes(**static, state=state, sample=sample, trial_bytes=trial_bytes)
