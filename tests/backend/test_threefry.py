import jax
import numpy as np
from jax.extend.random import threefry_2x32

from jaxes._backend import threefry

KEYS = np.array([[0x13198A2E, 0x03707344], [0, 0], [2**32 - 1, 2**32 - 1]], np.uint32)


def test_the_hash_is_that_of_jax():
    counters = np.arange(2**32 - 50, 2**32, dtype=np.uint32)
    expected = threefry_2x32(KEYS[0], np.concatenate([np.ones_like(counters), counters]))
    words = jax.jit(threefry.threefry)(KEYS[0], np.uint32(1), counters)
    np.testing.assert_array_equal(np.concatenate(words), expected)


def test_numpy_derives_the_keys_and_numbers_that_jax_does():
    for key, folded, numbers in zip(KEYS, threefry.fold_in(KEYS, 2**31 - 1), threefry.uniform(KEYS, 7)):
        np.testing.assert_array_equal(folded, jax.random.fold_in(key, 2**31 - 1))
        np.testing.assert_array_equal(threefry.fold_in(key, 1), jax.random.fold_in(key, 1))
        np.testing.assert_array_equal(threefry.fold_in(key, np.arange(3)), jax.random.split(key, 3))
        np.testing.assert_array_equal(numbers, jax.random.uniform(key, (7,), np.float32))
