"""What newcomers pass to the front door: each thing works, or gets a sentence that names the cause."""

import numpy as np
import pandas as pd
import pytest

import jaxes

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("slips")]


def bowl(x):
    return np.sum(x**2)


def search(**changes):
    usual = {"fun": bowl, "x0": [1.0, 2.0, 3.0], "sigma0": 1.0, "method": "snes", "max_evals": 70}
    return jaxes.minimize(**usual | changes, jit=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"x0": range(1, 4)},
        {"x0": pd.DataFrame({"name": ["a"], "p": [1], "q": [2.0], "r": [3]}).iloc[0, 1:]},
        {"x0": np.array([1, 2, 3], np.longdouble)},
        {"sigma0": pd.Series([1, 1, 1], index=list("pqr"))},
        {"sigma0": np.float32(1), "max_evals": np.float64(7e1), "seed": np.uint8(0)},
        {"seed": 2**64},
        {"max_evals": 10**30, "callback": lambda so_far: so_far.nfev == 70},
        {"fun": lambda x: (bowl(x),)},
        {"fun": lambda x: pd.Series([bowl(x)])},
    ],
)
def test_another_way_to_write_an_argument_gives_the_same_search(changes):
    np.testing.assert_array_equal(search(**changes).x, search().x)


def test_bounds_from_zip_or_a_table():
    low, high = [1, 0, 0], [5, 5, 5]
    for bounds in (zip(low, high), pd.DataFrame({"low": low, "high": high})):
        np.testing.assert_array_equal(search(bounds=bounds).x, search(bounds=(low, high)).x)


def test_a_masked_value_is_no_value():
    result = search(fun=lambda x: np.ma.masked if x[0] < 1 else bowl(x))
    assert result.x[0] >= 1
    assert result.fun == bowl(result.x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1.0, None, 3.0]}, "a number for every coordinate"),
        ({"x0": pd.Series([1, None, 3])}, "must be finite"),
        ({"x0": "1, 2, 3"}, "holds no numbers"),
        ({"max_evals": "1000"}, "max_evals must be a whole number"),
        ({"fun": lambda x: bowl(x) + 1j}, "not complex"),
        ({"fun": lambda x: (bowl(x), x)}, "has_aux=True"),
    ],
)
def test_the_cause_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        search(**changes)
