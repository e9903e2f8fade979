"""The hash behind JAX's default keys: Threefry-2x32 with 20 rounds (Salmon et al., 2011).

It is plain arithmetic here. On a CPU, XLA turns that into vector loops; and NumPy can derive the keys of a
search in less time than JAX takes to compile a single `split`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_SMALL = [np.array(number, np.uint32) for number in range(32)]  # NumPy takes arrays faster than scalars


class _Operations(NamedTuple):
    add: Callable[[Any, Any], Any]
    xor: Callable[[Any, Any], Any]
    left: Callable[[Any, Any], Any]
    right: Callable[[Any, Any], Any]
    join: Callable[[Any, Any], Any]


# Those of `lax` are traced in a fraction of the time that operators take.
_TRACED = _Operations(lax.add, lax.bitwise_xor, lax.shift_left, lax.shift_right_logical, lax.bitwise_or)
_ON_HOST = _Operations(np.add, np.bitwise_xor, np.left_shift, np.right_shift, np.bitwise_or)


def threefry(key: Any, a: Any, b: Any, operations: _Operations = _TRACED) -> tuple[Any, Any]:
    """The two words of the hash of each counter (a, b), under the two words of `key`."""
    add, xor, left, right, join = operations
    keys = key[0], key[1], xor(xor(key[0], key[1]), _PARITY)
    a, b = add(a, keys[0]), add(b, keys[1])
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = add(a, b)
            b = xor(join(left(b, _SMALL[turn]), right(b, _SMALL[32 - turn])), a)
        a, b = add(a, keys[group % 3]), add(b, add(keys[(group + 1) % 3], _SMALL[group]))
    return a, b


def fold_in(keys: np.ndarray, numbers: Any) -> np.ndarray:
    """`jax.random.fold_in` in NumPy, for the data of keys along the last axis. The other axes broadcast.

    Folding in i also gives key i of a `split`.
    """
    words = threefry((keys[..., 0], keys[..., 1]), np.uint32(0), np.asarray(numbers, np.uint32), _ON_HOST)
    return np.stack(words, axis=-1)


def uniform(keys: np.ndarray, count: int) -> np.ndarray:
    """`jax.random.uniform` in NumPy: so many float32 numbers in place of the data of each key."""
    bits = np.bitwise_xor.reduce(fold_in(keys[..., None, :], np.arange(count)), axis=-1)
    return (bits >> 9).astype(np.float32) * np.float32(2**-23)
