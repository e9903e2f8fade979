import jax
import numpy as np
import pytest

from jaxes._strategies.ma import _limited_memory as limited_memory


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("count", [1, 8, 9])
def test_products_equal_the_loop_over_the_paths(count):
    rng, dim = np.random.default_rng(count), 7
    paths, rates = rng.standard_normal((count, dim)), 0.2 / 1.5 ** np.arange(count)
    z = rng.standard_normal((4, dim))
    matrix = np.eye(dim)
    for path, rate in zip(paths, rates):
        matrix = (1 - rate) * matrix + rate * np.outer(path, path @ matrix)

    @jax.jit
    def ours(paths):
        m = limited_memory.product(paths, rates)
        return limited_memory.shape(m, z), limited_memory.whiten(m, z), limited_memory.spread(m), m.reach

    shaped, whitened, spread, reach = ours(paths)
    np.testing.assert_allclose(shaped, z @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(whitened, np.linalg.solve(matrix, z.T).T, atol=1e-12)
    np.testing.assert_allclose(spread, np.linalg.norm(matrix, axis=1))
    assert 1 - 1e-12 <= reach / np.linalg.norm(matrix, 2) < 2
