"""Keeping XLA from fusing a computation into those that read its result."""

from jax import Array, lax


def computed_once(values: Array) -> Array:
    """The same values, with the same bits for every reader.

    XLA would compute them anew for each, and may round differently. A branch that it cannot foresee prevents
    that; an optimization barrier alone does not.
    """
    return lax.cond(lax.optimization_barrier(True), lambda same: same, lax.neg, values)


def computed_once_on_cpu(values: Array) -> Array:
    """`computed_once`, where that is only to shape a CPU's loops. An accelerator would pay for the branch."""
    return lax.platform_dependent(values, cpu=computed_once, default=lambda same: same)
