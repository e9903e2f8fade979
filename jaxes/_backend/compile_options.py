"""The settings with which XLA compiles the driver's programs for a CPU.

A generation is about a hundred loops over small arrays. XLA's defaults suit large ones: they spend seconds
on optimising each loop, split it over threads, and hand sums to a library. The settings depend on shapes and
operations alone, so the same call gives the same bits.
"""

import enum
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._backend.compile_cache import BoundedJit
from jaxes._backend.memory import tree_bytes
from jaxes._backend.settings import on_cpu
from jaxes._backend.traced_function import TracedFunction
from jaxes._driver.shapes import Shapes

_LIGHT_BYTES = 2**21  # of a trial's arrays, and of any one array in a function of the user's
_BRIEF_BYTES = 6 * 2**20  # of all trials' arrays; such a search runs for about as long as it compiles
_TINY_BYTES = 2**18  # likewise, the largest of the user's included
_SHORT_BYTES = 2**15  # of an array whose terms can be added one after another


class Work(enum.IntEnum):
    """What a program will be used for. Each kind takes the settings of those before it too."""

    HEAVY = 0  # loops in a function of the user's, or arrays in it that are larger than the population
    LONG = 1  # straight arithmetic on a large population, which a library's sum would write out first
    LONG_FLOAT64 = 2  # with digits enough to add up a million terms one after another
    LIGHT = 3  # straight arithmetic on small arrays
    BRIEF = 4  # light, and little of it: half the time to compile, for a quarter more time to run
    ONCE = 5  # such as a first state or a small scout, which is over long before it would be optimised


# The library's maximum and minimum drop NaN from a large array.
_NO_LIBRARY_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_SETTINGS: dict[Work, dict[str, Any]] = {
    Work.HEAVY: {"xla_cpu_prefer_vector_width": 512},  # where the processor has such vectors
    Work.LONG: _NO_LIBRARY_REDUCTIONS,
    Work.LONG_FLOAT64: {
        "xla_cpu_copy_insertion_use_region_analysis": True,  # states are then updated in place
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
    },
    Work.LIGHT: {
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    },
    Work.BRIEF: {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    Work.ONCE: {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2},
}


def functions_in(tree: Any) -> list[Any]:
    """The user's functions among the options and programs in `tree`, traced or not."""
    leaves = jax.tree.leaves(
        tree, is_leaf=lambda node: isinstance(node, TracedFunction | jax.tree_util.Partial)
    )
    return list(filter(callable, leaves))


def _programs_in(tree: Any) -> tuple[list[TracedFunction], int]:
    """The traced functions in `tree`, and the bytes of their largest array."""
    programs = [function for function in functions_in(tree) if isinstance(function, TracedFunction)]
    return programs, max((program.largest_bytes for program in programs), default=0)


def is_tiny(shapes: Shapes, tree: Any, trials: int) -> bool:
    """Whether all trials together work on so little that a step is mostly overhead."""
    return trials * (shapes.trial_bytes + _programs_in(tree)[1]) <= _TINY_BYTES


def work_of(shapes: Shapes, tree: Any, trials: int = 1) -> Work:
    """The kind of a search in these shapes, with the functions in `tree`."""
    points, (programs, largest) = shapes.sample.points, _programs_in(tree)
    straight = all(program.is_straight for program in programs)
    if not straight or largest > max(_LIGHT_BYTES, tree_bytes(points)):
        return Work.HEAVY
    if shapes.trial_bytes > _LIGHT_BYTES:
        exact = points.dtype == np.float64 and all(p.rounding == np.finfo(np.float64).eps for p in programs)
        return Work.LONG_FLOAT64 if exact else Work.LONG
    if shapes.ends_soon and is_tiny(shapes, tree, trials):
        return Work.ONCE
    return Work.BRIEF if trials * shapes.trial_bytes <= _BRIEF_BYTES else Work.LIGHT


def _accepted(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the settings that this version of XLA knows."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(settings)
    except jax.errors.JaxRuntimeError:
        if len(settings) == 1:
            return {}
        return {name: value for name, value in settings.items() if _accepted({name: value})}
    return settings


@functools.cache
def _cpu_settings(work: Work | None, keep_nan: bool) -> dict[str, Any]:
    kinds = [kind for kind in Work if work is not None and kind <= work]
    wanted = {name: value for kind in kinds for name, value in _SETTINGS[kind].items()}
    wanted |= _NO_LIBRARY_REDUCTIONS if keep_nan else {}
    chosen = os.environ.get("XLA_FLAGS", "")
    return _accepted({name: value for name, value in wanted.items() if name not in chosen})


def settings_for(work: Work | None, tree: Any = ()) -> dict[str, Any]:
    """The compiler options for the functions in `tree`; without `work`, only those that keep values right.

    There are none for an accelerator, and none that the user has set in XLA_FLAGS.
    """
    keep_nan = any(getattr(function, "takes_extremes", True) for function in functions_in(tree))
    return _cpu_settings(work, keep_nan) if on_cpu() else {}


def compiled(
    function: Callable[..., Any], *static: int, work: Work | None = Work.BRIEF, tree: Any = ()
) -> BoundedJit:
    """`jax.jit(function)` with these arguments static. JAX refuses a call of it inside another `jit`."""
    return BoundedJit(function, *static, options=settings_for(work, tree))


def once(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator in place of `jax.jit`, for a function that does little and is seldom called."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            with jax.core.eval_context():  # even if the caller is being traced
                return compiled(function, *static, work=Work.ONCE)(*args)

        return call

    return decorate


def _apply(function: TracedFunction, *args: Any) -> Any:
    return function(*args)


def call_once(function: TracedFunction, *args: Any) -> Any:
    """`function(*args)`. Unless it has loops or long sums, it is compiled as quickly as can be."""
    work = Work.ONCE if function.largest_bytes <= _SHORT_BYTES and not function.has_loop else Work.HEAVY
    with jax.core.eval_context():
        return compiled(_apply, work=work, tree=function)(function, *args)
