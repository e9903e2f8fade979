"""Every registered method in awkward but ordinary cases: both precisions, three seeds, default stop rules.

Unless a test says otherwise, d = 10, x0 = 3 and sigma0 = 1. The usual run takes a few methods, and
`-m slow` the others.
"""

import chex
import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes._backend.settings import on_cpu
from jaxes._core.status import CONVERGED
from tests.helpers import assert_stays_finite
from tests.stress.course import NEVER, Case, make, outcomes, side_by_side, start
from tests.subjects import kind_of

USUAL = {("cma-es", "float32"), ("xnes", "float32"), ("one-plus-one-cma-es", "float32")}

# Where a method's model cannot fit the problem, it need only stay finite. docs/statuses.md has the same list.
_AXES = "its covariance is diagonal, or has one long axis besides"
_NO_SCALE = dict.fromkeys(("open-es", "ars", "mppi"), "it never learns its step size")
_NO_ROTATION = dict.fromkeys(("snes", "sep-cma-es", "vd-cma", "cr-fm-nes", "pgpe", "cem"), _AXES)
_NO_ROTATION |= _NO_SCALE | {"sa-es": "it learns no shape"}
_NO_ROTATION |= dict.fromkeys(("pso", "ga"), "it varies each coordinate by itself")
EXEMPT = {
    "condition 1e6": _NO_ROTATION,
    "condition 1e10": _NO_ROTATION | {"lm-ma-es": "its few fading paths cannot hold axes so unequal"},
    "far": _NO_SCALE,
}

REAL = ("continuous", "mixed", "constrained")  # one objective of real numbers


def methods(*kinds, usual=USUAL, dtypes=("float32", "float64")):
    """Parametrise a test by the methods of these kinds, or of all, and by the dtype."""
    names = [name for name in jaxes.methods() if not kinds or kind_of(name) in kinds]

    def marks(*run):  # the tests of a method run in one process, to share its compilation
        return [pytest.mark.xdist_group("-".join(run)), *([] if run in usual else [pytest.mark.slow])]

    runs = [(name, dtype) for name in names for dtype in dtypes]
    return pytest.mark.parametrize(("name", "dtype"), [pytest.param(*run, marks=marks(*run)) for run in runs])


def sound(name, dtype, case, **settings):
    """The outcomes, once it is clear that they are finite, have the best point and count right."""
    seen = outcomes(name, dtype, case, **settings)
    for one in seen:
        assert_stays_finite(one.first, one.last)
        assert jaxes.cma_es().evaluations(one.last) == one.told
        if kind_of(name) != "multi":
            assert one.best[1] == one.lowest
            assert one.lowest == np.inf or np.array_equal(one.best[0]["x"], one.lowest_at)
        elif one.verdict == Status.RUNNING:  # the front is part of the model, which a fault leaves as it is
            assert one.best[1][:, 0].min() == one.lowest
        else:
            assert one.best[1][:, 0].min() >= one.lowest
    return seen


def is_solved(one, case):
    """Below the target before any rule fired, or converged to within a rounding of the optimum."""
    rounding = np.spacing(one.lowest.dtype.type(case.optimum))
    converged = one.verdict in CONVERGED and one.lowest <= one.lowest_at.size * rounding**2
    return one.lowest < case.target or converged


def check_solved(name, dtype, case, what=None, **settings):
    if name in EXEMPT.get(what, {}):
        return sound(name, dtype, case._replace(steps=2000, target=NEVER), **settings)
    seen = sound(name, dtype, case, **settings)
    assert all(is_solved(one, case) for one in seen), [(one.lowest, Status(one.verdict)) for one in seen]
    return seen


@methods()
def test_a_fifth_of_the_values_or_a_whole_generation_is_missing(name, dtype):
    for spoiled in (Case(spoiled=0.2, bad=np.nan), Case(spoiled=0.2), Case(blackout=0), Case(blackout=3)):
        check_solved(name, dtype, spoiled._replace(optimum=1))


@methods()
def test_a_constant_objective_keeps_the_spread(name, dtype):
    # Under constraints a feasible point is all that can be asked for. Several objectives have no rules.
    verdict = {"constrained": Status.TOL_FUN, "multi": Status.RUNNING}.get(kind_of(name), Status.FLAT)
    for one in sound(name, dtype, Case(weight=0, steps=2000, target=NEVER)):
        assert one.verdict == verdict
        assert np.all(one.spreads[1] > 0.1 * one.spreads[0])


@methods(*REAL, "multi")
def test_a_slope_is_reported_as_diverging_if_the_steps_can_grow(name, dtype):
    # Several objectives have no `tol_x_up`, so the steps must reach the end of the dtype's range.
    steps = 6000 if name.startswith("mo-") else 3000
    for one in sound(name, dtype, Case(weight=0, slope=1, steps=steps, target=NEVER)):
        if name.startswith("nsga"):  # its mutations keep their size, so it walks downhill for ever
            assert one.verdict == Status.RUNNING
            assert one.lowest < -steps / 10
            np.testing.assert_array_equal(*one.spreads)
        elif name in _NO_SCALE:  # its steps shrink with its schedule, at last to below a rounding of float32
            assert one.verdict in (CONVERGED if dtype == "float32" else [Status.RUNNING])
            assert one.lowest < -300
        else:
            assert one.verdict == Status.DIVERGED


@methods()
def test_far_past_convergence(name, dtype):
    # Several objectives have no rules, and the chances of a bit never reach 0 or 1.
    verdicts = {"multi": [Status.RUNNING], "binary": [Status.STAGNATION]}.get(kind_of(name), CONVERGED)
    for one in sound(name, dtype, Case(optimum=1, steps=6000, target=NEVER)):
        assert one.lowest < (1e-6 if name == "nsga3" else 1e-8)  # its mating does not favour the ends
        assert one.verdict in verdicts
        if kind_of(name) == "multi":  # on the true front, the roots of the two values sum to 1
            front = one.best[1]
            assert np.all(front.min(axis=0) < 1e-3)
            slack = {"mo-cma-es": 1e-5, "mo-hybrid": 1e-3}.get(name, 0.1)  # the hybrid has 100 points, not 10
            assert np.all(np.sqrt(front).sum(axis=1) < 1 + slack)


@methods(*REAL)
@pytest.mark.parametrize("condition", ["1e6", "1e10"])
def test_a_rotated_ellipsoid(name, dtype, condition):
    check_solved(name, dtype, Case(condition=float(condition)), f"condition {condition}")


@methods(*REAL)
def test_an_optimum_a_million_away(name, dtype):
    check_solved(name, dtype, Case(optimum=1e6), "far")


@methods("continuous", "constrained")
def test_an_integer_start(name, dtype):
    seen = check_solved(name, dtype, Case(integer_start=True))
    assert_same = chex.assert_trees_all_equal if on_cpu() else chex.assert_trees_all_close  # two programs
    assert_same(seen, outcomes(name, dtype, Case()))


@methods()
def test_a_bad_sigma0_is_an_error_or_if_traced_a_status(name, dtype):
    for sigma0 in (0.0, -1.0, np.nan):
        with pytest.raises(ValueError, match="sigma0"):
            make(name, 10).init(jax.random.key(0), *start(name, 10, 3.0, sigma0))
        for one in sound(name, dtype, Case(sigma0=sigma0, steps=5, target=NEVER)):
            assert one.verdict == one.last.status == Status.BAD_START


@methods(*REAL, "multi")
def test_a_sigma0_too_small_to_change_x0_is_a_bad_start(name, dtype):
    for one in sound(name, dtype, Case(sigma0=1e-20)):
        assert one.verdict == one.last.status == Status.BAD_START


@methods(*REAL, "multi")
def test_a_huge_sigma0_solves_unless_the_values_overflow(name, dtype):
    overflows = dtype == "float32"  # which does not hold the square of 1e20
    for one in sound(name, dtype, Case(sigma0=1e20, steps=10_000)):
        if kind_of(name) == "multi":  # it has no rules
            assert one.verdict == Status.RUNNING
            assert one.lowest == np.inf if overflows else one.lowest < 1e-4
        elif overflows and name == "active-ma-es":  # x0 has a value, but no offspring does
            assert (one.verdict, one.lowest) == (Status.STAGNATION, 90)
        elif overflows and "one-plus-one" not in name:  # a (1+1) strategy shrinks its steps at each failure
            assert (one.verdict, one.lowest) == (Status.NO_VALUE, np.inf)
        elif name in _NO_SCALE:  # its steps shrink only with its schedule
            assert one.verdict == Status.RUNNING
            assert one.lowest < 1e10
        else:
            assert is_solved(one, Case()), (one.lowest, Status(one.verdict))


@methods()
def test_any_values_keep_the_state_finite_and_the_best_point_right(name, dtype):
    for one in sound(name, dtype, Case(chaos=True, steps=1000, target=NEVER)):
        assert one.lowest < -1e36


@methods(*REAL)
def test_the_units_do_not_change_the_count(name, dtype):
    def count(unit, target):
        seen = sound(name, dtype, Case(unit=unit, weight=unit, target=target * unit))
        assert all(one.lowest < 1e-8 * unit for one in seen)
        return np.mean([one.told for one in seen])

    units = 2.0**-40, 2.0**40  # about 1e-12 and 1e12, but they round alike, so that chance plays no part
    # With a target out of reach the stop rules end the run, which for these takes a random time.
    for target in (1e-8,) if name in _NO_SCALE or kind_of(name) == "constrained" else (1e-8, -1):
        assert [count(unit, target) for unit in units] == pytest.approx([count(1, target)] * 2, rel=0.15)


# Each shape is another compilation, so these two take only the precision in which more goes wrong.
@methods("continuous", usual={("cma-es", "float32")}, dtypes=["float32"])
@pytest.mark.parametrize("dim", [1, 2])
def test_one_or_two_dimensions(name, dtype, dim):
    for one in check_solved(name, dtype, Case(), dim=dim):
        assert one.best[0]["x"].shape == ((), (2,))[dim - 1]


@methods("continuous", usual=(), dtypes=["float32"])
@pytest.mark.parametrize(("popsize", "dim"), [(2, 10), (3, 10), (2000, 5)])
def test_a_tiny_or_huge_population(name, dtype, popsize, dim):
    if not hasattr(make(name, dim), "popsize"):
        pytest.skip("it has no population")
    try:
        make(name, dim, popsize=popsize)
    except ValueError as error:
        assert popsize < 4
        assert any(words in str(error) for words in ("popsize must be a whole number of at least", "even"))
    else:
        check_solved(name, dtype, Case(), dim=dim, popsize=popsize)


@pytest.mark.parametrize("name", jaxes.methods())
def test_values_of_the_wrong_length_are_refused_with_both_shapes(name):
    es = make(name, 2)

    def tell_too_many(key):
        _, pending = es.ask(es.init(key, *start(name, 2, 3.0, 1.0)))
        with pytest.raises(ValueError, match=rf"\(101,\).*\({len(pending.active)},"):
            es.tell(pending, np.zeros(101))

    jax.eval_shape(tell_too_many, jax.random.key(0))


@pytest.mark.parametrize(
    "name",
    [
        "cma-es",  # this and the others have steps that a batch takes only if some trial needs them
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("fm-nes", "eps-mag-es", "mo-cma-es")),
    ],
)
def test_a_poisoned_trial_leaves_the_bits_of_its_neighbours(name):
    healthy = Case(condition=100, steps=400, target=NEVER)
    poisons = [
        {"chaos": True},
        {"sigma0": np.nan},
        {"weight": 0, "slope": 1e30},
        {"spoiled": 1, "bad": NEVER},
    ]

    def neighbours(poison):
        seen = side_by_side(name, "float32", [healthy, healthy._replace(**poison), healthy])
        return jax.tree.map(lambda leaf: leaf[::2], seen.last)

    for poison in poisons:
        chex.assert_trees_all_equal(neighbours(poison), neighbours({}))


@pytest.mark.slow
def test_open_es_without_a_schedule_settles_its_mean_within_its_spread():
    case = Case(spoiled=0.2, bad=np.nan, optimum=1, steps=6000, target=NEVER)
    for one in sound("open-es", "float32", case, sigma_schedule=None):
        assert one.verdict == Status.STAGNATION
        assert np.all(abs(one.last.model.mean - 1) < one.spreads[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("cma-es-margin", Case(optimum=1e6)),  # while the real numbers dwarf its effect, the integer strays
        ("cma-es-im", Case(optimum=1e6)),
        ("constrained-one-plus-one", Case(condition=1e10)),  # n meets its constraint, and is narrowed
    ],
)
def test_a_coordinate_that_was_left_behind_catches_up(name, case):
    assert all(is_solved(one, case) for one in sound(name, "float32", case, seeds=32))
