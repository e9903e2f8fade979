import chex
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
    """Each entry of the last state is finite, or still what it was in the first.

    A +inf stands for a value that is not known yet. It may stay, but not become NaN or -inf.
    """
    chex.assert_trees_all_equal_shapes_and_dtypes(first, last)
    for (path, before), after in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(last)):
        lost = ~np.isfinite(after)
        np.testing.assert_array_equal(
            np.asarray(after)[lost], np.asarray(before)[lost], err_msg=jax.tree_util.keystr(path)
        )
