"""A function of `Factored` arrays gives what it gives for the formed ones, and forms them only if it must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxes._backend import factored_call
from jaxes._backend.factored import Factored, formed

pytestmark = pytest.mark.usefixtures("quick_compile")

MEMBERS, RANK = 5, 2


def layers(w, x):
    return lax.scan(lambda h, layer: (jnp.tanh(h @ layer), h), x, w.reshape(2, 3, 6)[:, :, :3], reverse=True)


def carried(w, x):
    return lax.scan(lambda c, _: ((jnp.tanh(c[0] @ c[1]), c[1]), None), (x, w), length=3)[0][0]


def until_large(w, x):
    return lax.while_loop(
        lambda c: (c[0] < 4) & (c[1][0] < 0.5), lambda c: (c[0] + 1, jnp.tanh(c[1] @ w)), (0, x)
    )


def look_up(ids, **mode):
    return lambda w, x: w.at[ids(x)].get(**mode) @ x


@jax.custom_jvp
def own_rule(w, x):
    return x @ w


own_rule.defjvp(lambda primals, tangents: (own_rule(*primals), tangents[1]))

# Each is a function of a member's 6 x 6 matrix and its own vector.
SHARED = {
    "products": lambda w, x: (x @ w, w @ x, jnp.ones((2, 6)) @ w, w.T @ jnp.outer(x, x[:4])),
    "tied": lambda w, x: w[jnp.array([[1, 5, 1]])] @ w.T,
    "own indices": look_up(lambda x: jnp.argsort(x)[:3]),
    "one index": lambda w, x: (w[jnp.argmax(x)] @ x, w[2] @ x, x @ w[:, jnp.argmin(x)]),
    "filled": look_up(lambda x: jnp.argsort(x) + 2, mode="fill", fill_value=7),
    "missing": look_up(lambda x: jnp.array([0, 9, -1]), mode="fill"),
    "clipped": look_up(lambda x: jnp.argsort(x) + 2, mode="clip"),
    "single entries": lambda w, x: w[jnp.argsort(x), jnp.arange(6)] @ x,
    "along an axis": lambda w, x: jnp.take_along_axis(w, jnp.argsort(x)[:, None], 1).T @ x,
    "heads": lambda w, x: jnp.einsum("i,ihd->hd", x, w.reshape(6, 2, 3)),
    "batched": lambda w, x: jnp.einsum("hi,hio->ho", x.reshape(2, 3), w.reshape(2, 3, 6)),
    "pieces": lambda w, x: [x @ p for p in (*jnp.split(w, [2], 1), w[:, 1::2], *jnp.unstack(w, axis=1))],
    "joined": lambda w, x: x @ jnp.concatenate([w, w.T[:, :2]], 1),
    "scaled": lambda w, x: x @ (-(3 * w) / 7)[None].squeeze(0),
    "copied": lambda w, x: x @ lax.stop_gradient(jnp.copy(w)),
    "nested": lambda w, x: jax.jit(jax.checkpoint(lambda w: x @ jax.jit(jnp.transpose)(w)))(w),
    "layers in a scan": lambda w, x: layers(w, x[:3]),
    "carried in a scan": carried,
    "while": until_large,
    "fori": lambda w, x: lax.fori_loop(0, jnp.sum(jnp.ones(2, int)), lambda _, h: h @ w, x),
    "cond": lambda w, x: lax.cond(jnp.ones(2).sum() > 0, lambda: x @ w, lambda: w @ x),
    "its gradient": lambda w, x: jax.grad(lambda x: jnp.sum(jnp.tanh(x @ w)))(x),
}
FORMED = {
    "elementwise": lambda w, x: x @ (w * w + x),
    "over it": lambda w, x: x @ (2 / w),
    "with itself": lambda w, x: w @ w,
    "flat": lambda w, x: w.ravel() @ jnp.arange(36.0),
    "beside a constant": lambda w, x: x @ jnp.concatenate([w, jnp.ones((6, 1))], 1),
    "changed in a scan": lambda w, x: lax.scan(lambda w, _: (w / 2, x @ w), w, length=2),
    "own branch": lambda w, x: lax.cond(x[0] > 0, lambda: x @ w, lambda: w @ x),
    "own derivative": own_rule,
    "complex": lambda w, x: (x * 1j) @ w,
    "integers": lambda w, x: (5 * w).astype(int),
    "empty": lambda w, x: (x[:0] @ w[:0], w[:0].T),
}


def population():
    shapes = (1, 1, 6, 6), (RANK, MEMBERS, 6, 1), (RANK, MEMBERS, 1, 6), (MEMBERS, 6)
    return [np.random.default_rng(i).normal(size=shape) for i, shape in enumerate(shapes)]


def both(functions, base, left, right, x):
    w = Factored(base, left, right, (MEMBERS, 6, 6), base.dtype)
    dense = base[0] + jnp.einsum("rna,rnb->nab", left[..., 0], right[:, :, 0])

    def batched(arrays):
        return {name: jax.vmap(function)(*arrays) for name, function in functions.items()}

    return factored_call.call_factored(batched, [w, x]), batched([dense, x])


@pytest.mark.slow
def test_the_values_are_those_of_the_formed_matrices():
    ours, theirs = jax.jit(lambda *arrays: both(SHARED | FORMED, *arrays))(*population())
    for name in theirs:
        for a, b in zip(jax.tree.leaves(ours[name]), jax.tree.leaves(theirs[name]), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12, err_msg=name, strict=True)


def largest_formed(function, monkeypatch):
    sizes = []

    def spy(value):
        if isinstance(value, Factored):
            sizes.append(np.prod(value.shape))
        return formed(value)

    monkeypatch.setattr(factored_call, "formed", spy)
    monkeypatch.setattr("jaxes._backend.factored.formed", spy)
    jax.eval_shape(lambda *arrays: both({"f": function}, *arrays), *population())
    return max(sizes[1:], default=0)  # the first only shows the type


def test_no_matrix_is_formed_where_a_rule_applies(monkeypatch):
    whole = MEMBERS * 36
    assert not [name for name, function in SHARED.items() if largest_formed(function, monkeypatch) >= whole]
    assert largest_formed(FORMED["elementwise"], monkeypatch) == whole
