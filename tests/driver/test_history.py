import numpy as np
import pytest

import jaxes
from jaxes._driver.execute.log import Log
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Summary

# The second trial ends early and repeats its last entry; the third has no value at first.
NFEV = np.array([[10, 20, 30], [10, 20, 20], [10, 20, 40]])
HISTORY = History(nfev=NFEV, fun=np.array([[5, 1, 0], [3, 2, 2], [np.inf, 4, 0.5]]))
TARGETS = [4, 1, -1]


def test_runtimes_are_the_first_hits():
    inf = np.inf
    np.testing.assert_array_equal(HISTORY.runtimes(TARGETS), [[20, 20, inf], [10, inf, inf], [20, 40, inf]])
    np.testing.assert_array_equal(HISTORY.runtimes(1), [20, inf, 40])


def test_the_distribution_counts_every_pair_of_trial_and_target():
    times, shares = HISTORY.ecdf(TARGETS)
    np.testing.assert_array_equal(times, [10, 20, 40])
    np.testing.assert_allclose(shares, [1 / 9, 4 / 9, 5 / 9])


def test_ert_charges_a_failed_trial_with_all_that_it_spent():
    np.testing.assert_allclose(HISTORY.ert(TARGETS), [50 / 3, 80 / 2, np.inf])
    assert HISTORY.ert(0) == Summary._of(NFEV[:, -1], [True, False, False]).ert == 90


def test_one_trial_has_no_leading_axis_and_one_without_steps_reaches_nothing():
    alone = History({name: rows[0] for name, rows in HISTORY.items()})
    assert alone.runtimes(1) == alone.ert(1) == 20
    empty = History._of(Log.of(2).table())
    assert empty.ert(1) == np.inf
    assert empty.ecdf(TARGETS)[0].size == 0


@pytest.mark.parametrize("steps", [512, 513, 1023, 1024, 5000])
def test_thinning_delays_a_runtime_by_no_more_than_is_documented(steps):
    log, nfev = Log.of(1), np.arange(1, steps + 1)
    log.append(0, {"nfev": nfev, "fun": -1.0 * nfev, "sigma": np.ones(steps)})
    delay = History._of(log.table()).runtimes(-nfev)[0] - nfev
    assert 0 == delay.min() <= delay.max() <= steps / 255


@pytest.mark.parametrize("targets", [None, [], "low", [1, np.nan], np.inf])
def test_bad_targets(targets):
    with pytest.raises(ValueError, match="targets must be"):
        HISTORY.ert(targets)


def test_an_infeasible_point_reaches_no_target(quick_compile):
    settings = {"method": "cma-es", "ineq": lambda x: 5 - x[0], "max_evals": 600, "history": True}
    result = jaxes.minimize(lambda x: x @ x, [0.0, 0.0], 0.3, **settings)
    assert result.history.fun[0] == np.inf and result.history.fun[-1] == result.fun
    assert result.history.runtimes(24) == np.inf > result.history.runtimes(30)


def test_a_record_whose_shape_changes_with_the_population_is_padded():
    log = Log.of(1)
    for size in (2, 3, 1):
        log.append(
            0, {"nfev": np.array([4]), "fun": np.ones(1), "sigma": np.ones(1), "record": np.zeros((1, size))}
        )
    np.testing.assert_array_equal(log.table()["record"][0], [[0, 0, np.nan], [0, 0, 0], [0, np.nan, np.nan]])
    with pytest.raises(ValueError, match="record must keep its number of axes"):
        log.append(0, {"nfev": np.array([12]), "record": np.zeros(1)})
