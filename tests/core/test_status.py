import jax.numpy as jnp
import numpy as np
import pytest

from jaxes import Status


@pytest.mark.parametrize("array", [np.int32, np.asarray, jnp.asarray, lambda code: np.array([code])])
def test_a_status_is_read_from_an_array_of_one_number(array):
    assert Status(array(1)) is Status.TARGET
    with pytest.raises(ValueError, match="not a valid Status"):
        Status(array(99))
