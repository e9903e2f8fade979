import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Binary, Categorical, Integer, Ordinal, Real
from jaxes._core.space import read_space

SPACE = {
    "lr": Real(1e-5, 1e-1, log=True),
    "w": Real(shape=2),
    "inner": (Integer(1, 8), Ordinal([64, 16, 32]), Binary(shape=2)),
    "act": Categorical(["relu", None, (3, 3)]),
    "on": Categorical([True, False]),
}
POINT = {"lr": 1e-4, "w": [1, 2], "inner": (7, 32, [1, 0]), "act": (3, 3), "on": False}


def start(space, x0=None, sigma0=None, dtype=None):
    return read_space(space).start(x0, sigma0, dtype)


def test_defaults_are_the_centre_and_a_quarter_of_the_range():
    space = [
        Real(1e-5, 1e-1, log=True),
        Real(),
        Real(3),
        Real(None, -3),
        Real(2, 2),
        Integer(-2, 5),
        Binary(),
    ]
    _, mean, sigma = start(space)
    np.testing.assert_allclose(mean, [np.log(1e-3), 0, 4, -4, 2, 1.5, 0.5])
    np.testing.assert_allclose(sigma, [np.log(10), 1, 1, 1, 1, 2, 0.5])


def test_a_start_may_leave_out_some_leaves():
    _, mean, sigma = start([Real(0, 8), Real(0, 4)], [None, 1.0], [0.1, None])
    np.testing.assert_allclose([mean, sigma], [[4, 1], [0.1, 1]])


def test_values_come_back_as_they_went_in():
    layout, mean, _ = start(SPACE, POINT)
    x = layout.for_host(mean)
    assert layout.needs_host
    assert x["lr"] == pytest.approx(1e-4)
    assert (x["act"], x["on"], x["inner"][:2]) == ((3, 3), False, (7, 32))
    assert type(x["inner"][0]) is int
    assert isinstance(x["on"], np.bool_)
    assert x["inner"][2].dtype.kind == "i"
    assert layout.for_host(start(SPACE, POINT | {"act": None})[1])["act"] is None

    flat = np.stack([mean, np.floor(start(SPACE)[1])])
    np.testing.assert_allclose(layout.ravel(layout.for_host(flat), "xs", population=True), flat)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_coordinate_gives_a_value_inside_the_space(dtype):
    layout, _, _ = start((Binary(), Real(0.1, 0.3, log=True), Integer(-(10**9) + 1, 10**9 - 1)), dtype=dtype)
    bit, real, whole = layout.unravel(
        np.array([[-0.5, -9, -3e9], [0.5, 9, 3e9], [1.5, -2, 5], [1.6, -2, 5.5]], dtype)
    )
    np.testing.assert_array_equal(bit, [0, 0, 1, 1])
    assert np.all((real.astype(float) >= 0.1) & (real.astype(float) <= 0.3))
    assert np.all(np.abs(whole) < 10**9)
    assert list(whole[2:]) == [5, 5]


def test_integers_far_from_zero_stay_exact_in_float32():
    layout, mean, _ = start(Integer(10**9, 10**9 + 9), 10**9 + 7, dtype=np.float32)
    assert layout.unravel(mean) == 10**9 + 7


def test_a_wide_range_costs_no_memory():
    def size(high):
        es = jaxes.cma_es_margin(space=Integer(0, high, shape=3))
        program = jax.make_jaxpr(lambda key: es.ask(es.init(key)))(jax.random.key(0))
        return len(pickle.dumps(es)) + sum(a.size for a in [*program.out_avals, *program.consts])

    assert size(10**9) < size(10) + 8


def test_equal_spaces_are_equal_also_after_pickling():
    es = jaxes.cat_cma_margin(space=SPACE)
    assert pickle.loads(pickle.dumps(es)) == es
    assert hash(jaxes.cat_cma_margin(space=dict(SPACE))) == hash(es)
    assert Ordinal([1, 2]) != Ordinal([1.0, 2.0]) != Categorical([1.0, 2.0])
    assert Real([0, 1], 2) == Real(np.array([0.0, 1.0]), 2.0) != Real([0, 1], 3)
    assert "Ordinal([64, 16, 32]), Binary(shape=(2,))" in repr(es)
    with pytest.raises(AttributeError, match="immutable"):
        SPACE["lr"].low = 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(2, 1), "low must not be above high"),
        (lambda: Real(0, 1, log=True), "positive low"),
        (lambda: Real(np.nan, 1), "low must be a number"),
        (lambda: Real([0, 1], 2, shape=3), "variable's shape"),
        (lambda: Integer(0.5, 3), "whole numbers"),
        (lambda: Integer(0, np.inf), "whole numbers"),
        (lambda: Integer(0, None), "high must be a number"),
        (lambda: Binary(shape=0), "shape must be"),
        (lambda: Ordinal([]), "at least one"),
        (lambda: Categorical(["a", "a"]), "none twice"),
        (lambda: Categorical("abc"), "must be a list"),
        (lambda: start({"a": (0, 1)}), "it holds 0"),
        (lambda: start({}), "empty"),
        (lambda: start(SPACE, POINT | {"lr": 1.0}), "inside the space"),
        (lambda: start(SPACE, POINT | {"act": "gelu"}), "inside the space"),
        (lambda: start(Ordinal([16, 32]), 16.5), "inside the space"),
        (lambda: start(SPACE, POINT | {"w": 1.0}), r"shape \(2,\)"),
        (lambda: start(SPACE, {"lr": 0.01}), "structure of the space"),
        (lambda: start(Real(), np.nan), "finite"),
        (lambda: start(Real(), None, -1), "positive"),
        (lambda: start(Integer(0, 2**40), dtype=np.float32), "float64"),
        (lambda: jax.jit(start(SPACE)[0].for_host)(jnp.zeros(9)), "outside jit"),
    ],
)
def test_bad_input_says_what_to_pass(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
