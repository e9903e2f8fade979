import jax
import jax.numpy as jnp
import numpy as np


def sphere(x):
    return jnp.sum(x**2)


def drive(es, state, fun, steps, change=lambda values, step: values):
    """Ask and tell in a plain loop. `change` edits the values, as a NumPy array, before each tell."""
    evaluate = fun if hasattr(fun, "lower") else jax.jit(jax.vmap(fun))
    for step in range(steps):
        xs, pending = es.ask(state)
        state = es.tell(pending, change(np.array(evaluate(xs)), step))
    return state


def assert_stays_finite(first, last):
    """Every leaf that was finite in the first state is finite in the last."""
    for (path, before), after in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(last)):
        assert np.all(np.isfinite(after)) or not np.all(np.isfinite(before)), jax.tree_util.keystr(path)
