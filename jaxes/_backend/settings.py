"""JAX's settings, which hold for one thread: the user's for their functions, and ours for the search."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# The search stands for missing values by NaN and +inf, and moves its tables between host and device.
_SEARCH = {
    "debug_infs": False,
    "debug_nans": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "transfer_guard_device_to_host": None,
    "transfer_guard_host_to_device": None,
}
_NAMES = (
    *_SEARCH,
    *("default_device", "default_matmul_precision", "default_prng_impl", "enable_x64"),
    "threefry_partitionable",
)


class Settings(dict[str, Any]):
    """Values by the names of JAX's context managers."""

    @classmethod
    def current(cls) -> "Settings":
        """Those of this thread."""
        return cls({name: getattr(jax, name).value for name in _NAMES})

    @classmethod
    def for_search(cls, x64: bool) -> "Settings":
        """What the search needs, whatever the user has set."""
        return cls(_SEARCH, enable_x64=x64)

    def preferring_cpu(self) -> "Settings":
        """With the CPU in place of an accelerator, unless the user has named a device or left the CPU out."""
        if jax.default_device.value or on_cpu() or "cpu" not in (jax.config.values["jax_platforms"] or "cpu"):
            return self
        return Settings(self, default_device="cpu")

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """A context with these settings."""
        with contextlib.ExitStack() as stack:
            for name, value in self.items():
                if (setting := getattr(jax, name)).value != value:
                    stack.enter_context(setting(value))
            yield

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has devices of its own."""
        return Settings, ({name: value for name, value in self.items() if name != "default_device"},)


def with_current_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for another thread."""
    return Settings.current().applied()(function)


def devices() -> list[Any]:
    """The devices that a search may use: those that `jax.default_device` names, or else all local ones."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def core_count() -> int:
    """The cores that this process may use, given its affinity and a container's quota."""
    import loky

    return loky.cpu_count()


def on_cpu() -> bool:
    """Whether those are a CPU's."""
    return bool(devices()[0].platform == "cpu")


# `with as_on_accelerator(True):` traces an accelerator's programs on any device, to test or to count them.
as_on_accelerator = jax.make_user_context(False)


def on_accelerator() -> bool:
    """Whether to trace the forms that suit a GPU or TPU. They are right on any device."""
    return as_on_accelerator.value or not on_cpu()


@functools.cache
def has_float64(device: Any) -> bool:
    """Whether a device computes with all digits of float64. A TPU does not, and Apple's GPUs refuse it."""
    if device.platform in ("cpu", "gpu"):
        return True
    try:
        with jax.enable_x64(True):
            return bool(np.asarray(jax.device_put(np.float64(1e300), device) * (1 + 2.0**-50)) > 1e300)
    except (jax.errors.JaxRuntimeError, TypeError):
        return False
