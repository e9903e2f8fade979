"""Run by test_mesh.py in processes of its own: `mesh_job.py DEVICES [PORT RANK]`."""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxes
from jaxes._backend import factored_call
from jaxes._backend.factored import Factored


def fun(x, key):
    return jnp.sum((jnp.arange(1, 6) * x[:5]) ** 2) * (1 + 0.1 * jax.random.uniform(key))


def compare(mesh, **settings):
    settings |= {"method": jaxes.cma_es(popsize=10), "target": 1e-6, "has_key": True, "dtype": "float64"}
    spread, alone = (jaxes.minimize(fun, np.ones(5), history=True, mesh=m, **settings) for m in (mesh, None))
    assert np.all(alone.success)
    np.testing.assert_array_equal(spread.nfev, alone.nfev)
    np.testing.assert_allclose(spread.x, alone.x, rtol=1e-6)
    np.testing.assert_allclose(spread.history.fun, alone.history.fun, rtol=1e-6)
    return settings


def compare_run_under_shard_map(mesh, es, dim, steps):
    @jax.vmap
    def search(key):
        return es.mean(jaxes.run(es, fun, es.init(key, jnp.ones(dim)), steps, has_key=True)[0])

    keys, split = jax.random.split(jax.random.key(0), 8), jax.P("x")
    spread = jax.jit(jax.shard_map(search, mesh=mesh, in_specs=split, out_specs=split))
    np.testing.assert_allclose(
        spread(jax.device_put(keys, jax.NamedSharding(mesh, split))), jax.jit(search)(keys), atol=1e-4
    )


def check_low_rank(mesh):
    """The devices exchange their values and nothing else, and form no member's matrix."""

    def search(mesh):
        es = jaxes.open_es(popsize=10, rank=1)
        return jaxes.minimize(lambda w: jnp.sum(w[0] @ w), np.eye(7), method=es, max_evals=50, mesh=mesh).mean

    with (
        mock.patch.object(jax.lax, "all_gather", wraps=jax.lax.all_gather) as gathered,
        mock.patch.object(factored_call, "formed", wraps=factored_call.formed) as formed,
    ):
        spread = search(mesh)
    assert {call.args[0].shape for call in gathered.call_args_list} == {(3,)}
    matrices = {call.args[0].shape for call in formed.call_args_list if isinstance(call.args[0], Factored)}
    assert (3, 7, 7) not in matrices
    np.testing.assert_allclose(spread, search(None), atol=1e-9)


def main(devices, port=None, rank=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_disable_most_optimizations", True)
    if port is not None:
        address = f"127.0.0.1:{port}"
        local = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, rank, initialization_timeout=120, **local)
    mesh = jax.make_mesh((4,), ("x",))
    compare(mesh, trials=7)  # neither 7 trials nor 10 points divide by 4
    settings = compare(mesh)
    if port is None:
        fitted = jaxes.minimize(lambda x: x @ x, np.ones(3), gradient=True, target=1e-9, mesh=mesh)
        assert fitted.success and fitted.njev < 10
        check_low_rank(mesh)
        compare_run_under_shard_map(mesh, jaxes.fm_nes(gap=4), 5, 10)
        compare_run_under_shard_map(mesh, jaxes.lm_ma_es(popsize=4, memory=2), 40_960, 2)  # sums in pieces
    else:  # one host's callback stops both
        stopped = jaxes.minimize(
            fun, np.ones(5), history=True, mesh=mesh, callback=lambda _: rank == 1, **settings
        )
        assert stopped.status == jaxes.Status.CALLBACK


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
