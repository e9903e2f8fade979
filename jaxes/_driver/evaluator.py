"""The interface between the driver's loop and an objective, traced or plain."""

import abc
import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes._core.constraints import Prepared
from jaxes._core.method import Method
from jaxes._core.state import State
from jaxes._core.stop import Rules


class Trace(NamedTuple):
    """One entry of a history, with leading axes for steps and lanes."""

    live: Array  # whether the lane took this step
    evaluations: Array
    value: Array
    violation: Array
    sigma: Array
    record: Any


def trace_of(method: Method, before: State, after: State, record: Any = None) -> Trace:
    """The entry for one step of one lane."""
    sigma = jnp.exp(jnp.mean(jnp.log(method.extent(after.model)[1])))
    return Trace(before.status == 0, after.evaluations, after.best.value, after.best.violation, sigma, record)


def lane_axes(shared: Any = None, own: Any = 0) -> Rules:
    """The `in_axes`, or other specifications, of rules in which each lane has its own budget and best_of_earlier_runs."""
    return Rules(*[shared] * len(Rules._fields))._replace(budget=own, best_of_earlier_runs=own)


def constraints_on_host(strategy: Any) -> bool:
    """Whether a step of the strategy calls plain Python, so that none may be wasted."""
    parts = jax.tree.leaves(strategy, is_leaf=lambda node: isinstance(node, Prepared))
    return any(isinstance(part, Prepared) and part.on_host for part in parts)


def core_count() -> int:
    """The cores that this process may use, given its affinity and a container's quota."""
    import loky

    return loky.cpu_count()


class Plan(NamedTuple):
    """How trials are laid out. It depends on shapes and hardware, never on timing."""

    lanes: int  # trials in a block, which is one call of a compiled program
    blocks: int  # blocks in flight
    workers: int  # threads that run them
    first_chunk: int = 1  # the steps to take before anything is known of their time


class Evaluator(abc.ABC):
    """Advances blocks of trials of one strategy."""

    longest_chunk: int  # the most steps of one call of `advance`
    adaptive: bool = True  # whether the length of a chunk may follow the clock
    grain: int = 1  # a chunk costs as much as the next multiple of this many steps
    stretch: float = 1  # on the usual time of a chunk, if beginning one is dear

    @abc.abstractmethod
    def plan(self, trials: int) -> Plan:
        """The layout for this many trials."""

    def place(self, block: Any, index: int) -> Any:
        """The NumPy arrays of block number `index`, where `advance` wants them."""
        return jax.device_put(block)

    def compiling(self, states: State, rules: Rules) -> contextlib.AbstractContextManager[None]:
        """A context, during which it may compile `advance` for blocks of these shapes."""
        return contextlib.nullcontext()

    @abc.abstractmethod
    def advance(self, states: State, rules: Rules, steps: int) -> tuple[State, Trace | None]:
        """The states after so many steps, and their history if one is kept. Stopped lanes stay."""
