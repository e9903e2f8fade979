"""Refusing a search that cannot fit into memory, before anything is allocated."""

import functools
import os
from typing import Any

import jax


def tree_bytes(tree: Any) -> int:
    """The size of the arrays, or shapes, in `tree`."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@functools.cache
def host_memory() -> int:
    """The bytes of main memory; a generous guess where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**38


@functools.cache
def device_memory() -> int:
    """The bytes that one device offers."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host_memory())


def check_state_fits(name: str, dim: int, state: Any) -> None:
    """Raise unless a state of these shapes can be updated, which takes three copies of it."""
    needed = 3 * tree_bytes(state)
    if needed <= device_memory():
        return
    has_matrix = any(leaf.shape[-2:] == (dim, dim) for leaf in jax.tree.leaves(state))
    advice = (
        "It keeps a full matrix; use a method with linear memory, such as cr-fm-nes, sep-cma-es or lm-ma-es."
        if has_matrix
        else "Use fewer dimensions or a smaller population."
    )
    raise ValueError(
        f"{name} needs {needed / 1e9:,.1f} GB of memory in {dim:,} dimensions, but there are "
        f"{device_memory() / 1e9:,.1f} GB. {advice}"
    )
