"""The settings with which XLA compiles the driver's programs for a CPU.

A generation is about a hundred loops over small arrays. XLA's defaults suit large ones: they spend seconds
on optimising each loop, split it over threads, and hand sums to a library. The settings depend on shapes and
operations alone, so the same call gives the same bits.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes._driver.program import Program
from jaxes._driver.shapes import Shapes

_ALWAYS = {"xla_cpu_prefer_vector_width": 512}  # where the processor has such vectors
_FOR_LIGHT_WORK = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_LIGHT_BYTES = 2**21  # of a trial's arrays, and of any one array in a function of the user's


def functions_in(tree: Any) -> list[Any]:
    """The user's functions among the options and programs in `tree`, traced or not."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program | jax.tree_util.Partial))
    return list(filter(callable, leaves))


def is_light(shapes: Shapes, tree: Any) -> bool:
    """Whether a search, with the functions in `tree`, is straight arithmetic on small arrays."""
    programs = [function for function in functions_in(tree) if isinstance(function, Program)]
    return shapes.trial_bytes <= _LIGHT_BYTES and all(
        program.is_straight and program.largest_bytes <= _LIGHT_BYTES for program in programs
    )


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
def _known_settings() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    chosen = os.environ.get("XLA_FLAGS", "")  # the user's word counts
    return _accepted({k: value for k, value in (_ALWAYS | _FOR_LIGHT_WORK).items() if k not in chosen})


@functools.cache
def compiled(function: Callable[..., Any], *static: int, light: bool = True) -> Any:
    """`jax.jit(function)` with these arguments static. JAX refuses a call of it inside another `jit`."""
    settings = {name: value for name, value in _known_settings().items() if light or name in _ALWAYS}
    return jax.jit(function, static_argnums=static, compiler_options=settings)
