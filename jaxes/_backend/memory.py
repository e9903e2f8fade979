"""Refusing a search that cannot fit into memory, before anything is allocated."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_USE_LINEAR = "use a method with linear memory, such as cr-fm-nes, sep-cma-es or lm-ma-es."


def tree_bytes(tree: Any) -> int:
    """The size of the arrays, or shapes, in `tree`."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's cgroup and of those above it, as Docker or Slurm set them."""
    groups = root / "proc/self/cgroup"
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # cgroup v1 or v2
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):  # a container may see its own group at the top
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


@functools.cache
def host_memory(root: Path = Path("/")) -> int:
    """The bytes of main memory that this process may use; a generous guess where the system does not say."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 2**38
    return min([installed, *_cgroup_limits(root)])


@functools.cache
def device_memory() -> int:
    """The bytes that one device offers."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host_memory())


def _check(needed: int, there: int, subject: str, advice: str, where: str = "") -> None:
    if needed > there:
        raise ValueError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory{where}, but there are {there / 1e9:,.1f} GB. "
            f"{advice}"
        )


def check_dimension(dim: int) -> None:
    """Raise unless the few vectors of this length that every search starts from can be held and indexed."""
    if dim >= 2**31:
        raise ValueError(f"A search can have at most {2**31 - 1:,} dimensions, not {dim:,}.")
    _check(32 * dim, host_memory(), "Any search", "Use fewer.", f" in {dim:,} dimensions")


def check_state_fits(name: str, dim: int, state: Any) -> None:
    """Raise unless a state of these shapes can be updated, which takes three copies of it."""
    has_matrix = any(leaf.shape[-2:] == (dim, dim) for leaf in jax.tree.leaves(state))
    advice = (
        f"It keeps a full matrix; {_USE_LINEAR}"
        if has_matrix
        else "Use fewer dimensions or a smaller population."
    )
    _check(3 * tree_bytes(state), device_memory(), name, advice, f" in {dim:,} dimensions")


def check_population_fits(size: int, dim: int, dtype: np.dtype) -> None:
    """Raise unless a population can be held, with the noise behind it."""
    advice = "Use a smaller popsize, or open-es or pgpe, which draw theirs in slices."
    if 3 * dim**2 * dtype.itemsize > device_memory():
        advice += f" A full matrix would not fit either; if the method keeps one, {_USE_LINEAR}"
    subject = f"A population of {size:,}"
    _check(2 * size * dim * dtype.itemsize, device_memory(), subject, advice, f" in {dim:,} dimensions")


def check_results_fit(trials: int, state: Any, history_bytes: int) -> None:
    """Raise unless the last state and the history of every trial fit into half of main memory."""
    advice = "Run fewer trials at a time, with a different seed for each batch"
    advice += ", or record less." if history_bytes else "."
    subject = f"Keeping the results of {trials:,} trials"
    _check(2 * trials * (tree_bytes(state) + history_bytes), host_memory(), subject, advice)
