"""Where each run of each trial starts, and with which random numbers."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxes._backend.threefry import fold_in, uniform
from jaxes._core import options
from jaxes._core.layout import Layout, as_arrays
from jaxes._core.per_trial import PerTrial, in_trial, marks, of_trial
from jaxes._core.start import frozen_alike, read_key, read_start, typed_key
from jaxes._core.strategy import Strategy, check_spread, check_start
from jaxes._driver.problem.bounds import inward_box, read_bounds
from jaxes._driver.problem.default_sigma import from_start

_FOR_STATE, _FOR_START, _FOR_RESTART, _FOR_VALUE, _FOR_HOP = range(5)  # the keys of a run


def read_seed(seed: Any) -> np.ndarray:
    """The data of the key for an integer or a key."""
    if isinstance(seed, int | np.integer) or getattr(seed, "dtype", np.dtype(float)).name[:3] == "int":
        bits = options.whole("seed", seed, -(2**63)) % 2**64
        return np.array(divmod(bits, 2**32), np.uint32)
    if not hasattr(seed, "dtype"):
        raise TypeError(f"seed must be an integer or a JAX key, not {seed!r}.")
    return np.asarray(jax.random.key_data(read_key(seed)))


def _run_keys(seed: np.ndarray, trials: Any, runs: Any, purpose: int) -> np.ndarray:
    """The data of a key for each of these runs. It depends on nothing else."""
    return fold_in(fold_in(fold_in(seed, trials), runs), purpose)


def restart_uniforms(seed: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Two uniform numbers for the next run of each trial."""
    return uniform(_run_keys(seed, np.arange(len(runs)), runs, _FOR_RESTART), 2).astype(float)


def value_keys(seed: np.ndarray, trials: Any, draws: Any = 0) -> np.ndarray:
    """The data of the objective's keys, for evaluations outside of any run."""
    return _run_keys(seed, trials, draws, _FOR_VALUE)


def state_keys(seed: np.ndarray, trials: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The data of the two keys from which each of these runs starts."""
    return fold_in(_run_keys(seed, trials, runs, _FOR_STATE)[:, None], np.arange(2))


def is_function(x0: Any) -> bool:
    """Whether `x0` is a function of a key. A network is callable too, but is a pytree of arrays."""
    return callable(x0) and (jax.tree_util.all_leaves([x0]) or isinstance(x0, jax.tree_util.Partial))


def first_start(x0: Any, seed: np.ndarray) -> Any:
    """The start of the first trial, as the user gives it."""
    x0 = of_trial(x0, 0)
    return x0(typed_key(_run_keys(seed, 0, 0, _FOR_START))) if is_function(x0) else x0


def _between(low: np.ndarray, high: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.clip((1 - shares) * low + shares * high, low, high)


def _shaped_like(*sides: Any) -> Any:
    """Zeros in the shape of the larger side of a box."""
    shaped = max(map(as_arrays, sides), key=lambda side: sum(map(np.size, jax.tree.leaves(side))))
    if shaped is None or getattr(shaped, "shape", None) == ():
        raise ValueError("x0 is missing, and these bounds do not say how many coordinates there are.")
    return jax.tree.map(lambda side: np.zeros(np.shape(side)), shaped, is_leaf=lambda side: side is None)


@dataclasses.dataclass(frozen=True)
class Starts:
    """The first mean and step sizes of every run. The fields are those of the first trial; see `of`."""

    layout: Layout
    seed: np.ndarray
    mean: np.ndarray  # of the first run
    sigma: np.ndarray
    box: tuple[np.ndarray, np.ndarray] | None
    space: Any
    x0: Any  # as the user gave it
    all_arrays: bool  # see `Layout.of`
    sigma_is_default: bool = False
    other_sigmas: Sequence[np.ndarray] = ()  # without sigma0: what else x0 may mean
    other_count: Any = 0  # of those; any further ones only pad the rows of a trial
    own: dict[str, Any] = dataclasses.field(default_factory=dict)  # the fields, if trials differ in them

    @classmethod
    def read(cls, x0: Any, sigma0: Any, bounds: Any, *common: Any) -> "Starts":
        """From the arguments of `minimize`; see `_read_one` for the others."""
        differing = marks((x0, sigma0, bounds))
        if not differing:
            return cls._read_one(x0, sigma0, bounds, *common)
        each = []
        for trial in range(len(differing[0].rows)):
            with in_trial(trial):
                each.append(cls._read_one(*of_trial((x0, sigma0, bounds), trial), *common))
                if each[-1].layout.others != each[0].layout.others:
                    raise ValueError(
                        "what is frozen by a sigma0 of 0 must be as in trial 0; or pass it in args."
                    )
        most = max(one.other_count for one in each)

        def fields(one: Starts) -> dict[str, Any]:
            padded = [*one.other_sigmas, *[one.sigma] * (most - one.other_count)]
            box = {"box": one.box} if marks(bounds) else {}
            return dict(
                mean=one.mean, sigma=one.sigma, other_sigmas=padded, other_count=one.other_count, **box
            )

        own = jax.tree.map(lambda *rows: PerTrial(np.array(rows)), *map(fields, each))
        return dataclasses.replace(each[0], own=own | {"x0": x0})

    def of(self, trials: Any = slice(None)) -> "Starts":
        """For one trial; or for several, with a row for each in the fields in which they differ."""
        return dataclasses.replace(self, **of_trial(self.own, trials), own={}) if self.own else self

    @classmethod
    def _read_one(
        cls,
        x0: Any,
        sigma0: Any,
        bounds: Any,
        space: Any,
        dtype: Any,
        seed: np.ndarray,
        first_release: bool = False,
    ) -> "Starts":
        """A finite box supplies x0, and both supply sigma0.

        In the `first_release`, every array of x0 was searched, and x0 had no say in sigma0.
        """
        if bounds is not None and space is not None:
            raise ValueError("Pass bounds or a space, not both: give each jaxes.Real its own bounds.")
        first, box = first_start(x0, seed), None
        if bounds is not None:
            bounds = read_bounds(bounds, None if first is None else Layout.of(first, dtype, first_release))
            first = _shaped_like(*bounds) if first is None else first
        layout, mean, sigma = read_start(first, sigma0, space, dtype, first_release)
        if bounds is not None:
            low, high = box = inward_box(layout, *bounds)
            closed = np.isfinite(low) & np.isfinite(high)
            if x0 is None and not closed.all():
                raise ValueError("x0 is missing, and bounds with an open side have no centre; pass x0.")
            if x0 is None:
                mean = low / 2 + high / 2
            if sigma0 is None:
                sigma = np.where(closed & (high > low), high / 4 - low / 4, sigma)
        starts = cls(
            layout, seed, np.asarray(mean), np.asarray(sigma), box, space, x0, first_release, sigma0 is None
        )
        return starts._scaled_to_x0() if sigma0 is None and x0 is not None and not first_release else starts

    def _scaled_to_x0(self) -> "Starts":
        low, high = self.ends()
        plain = self.space.flat(lambda v: not (v._discrete or v.log)) if self.space else True
        closed, mean = np.isfinite(low) & np.isfinite(high), np.where(plain, self.mean, 0)
        scaled = from_start(self.layout, mean, self.sigma, closed, self.is_random)
        first, *others = (np.where(plain, sigma, self.sigma) for sigma in scaled)
        return dataclasses.replace(self, sigma=first, other_sigmas=others, other_count=len(others))

    @functools.cached_property
    def bounds(self) -> Any:
        """Those of a `Task`: the box or the ends of the space, in the structure of x0. None without any."""
        sides = [np.asarray(side, self.layout.dtype) for side in self.of().ends()]
        if self.box is None and not np.isfinite(sides).any():
            return None
        bounds = tuple(Layout.unravel_spread(self.layout, side) for side in sides)
        return jax.tree.map(PerTrial, bounds) if "box" in self.own else bounds

    @property
    def is_random(self) -> bool:
        """Whether each run draws its own."""
        return is_function(self.x0)

    @property
    def discrete(self) -> Any:
        """For each coordinate, whether it is."""
        return self.space.discrete if self.space else False

    def ends(self) -> tuple[Any, Any]:
        """The least and the greatest value of each coordinate."""
        return self.box or (self.space.ends() if self.space else (-np.inf, np.inf))

    @property
    def is_boxed(self) -> Any:
        """Whether all coordinates have finite bounds."""
        return np.all(np.atleast_1d(np.isfinite(self.ends()).all(axis=0)), axis=-1)

    def around(self, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A box so far to either side of each point, shifted and then cut to fit the bounds."""
        low, high = self.ends()
        below, above = np.minimum(points, high - reach) - reach, np.maximum(points, low + reach) + reach
        return np.maximum(below, low), np.minimum(above, high)

    @property
    def offset(self) -> np.ndarray:
        """A fixed step of up to sigma in every coordinate. Checkpoints hold values at multiples of it."""
        return self.sigma * np.sin(np.arange(1, self.layout.dim + 1))

    def moved(self, point: np.ndarray, share: float) -> np.ndarray:
        """A point that differs in every coordinate, by up to this share of sigma."""
        return np.clip(point + share * self.offset, *self.ends()).astype(self.layout.dtype)

    def probes(self) -> list[np.ndarray]:
        """Two points on either side of the first start; and two with the ends of the integers' ranges."""
        points = [self.moved(self.mean, share) for share in (0.5, -0.5)]
        ends = self.ends() if np.any(self.discrete) else ()
        return points + [
            np.where(self.discrete, *both).astype(self.layout.dtype) for both in zip(ends, points)
        ]

    def check(self, strategy: Strategy) -> None:
        """Raise if the first start of some trial does not suit its strategy."""
        if not (differing := marks((self.own, strategy))):
            check_start(strategy, self.layout, self.mean)
            check_spread(strategy, self.layout, None if self.sigma_is_default else self.sigma, "sigma0")
        for trial in range(len(differing[0].rows) if differing else 0):
            with in_trial(trial):
                self.of(trial).check(of_trial(strategy, trial))

    def _drawn(self, strategy: Strategy, key: np.ndarray) -> np.ndarray:
        x0 = self.x0(typed_key(key))
        layout, mean, _ = read_start(x0, None, self.space, self.layout.dtype, self.all_arrays)
        if layout.treedef == self.layout.treedef and len(layout.others) < len(self.layout.others):
            layout, mean = frozen_alike(self.layout, layout, x0)
        if (layout.treedef, layout.dim) != (self.layout.treedef, self.layout.dim):
            raise ValueError("x0 must return a point of the same structure and shapes for every key.")
        check_start(strategy, self.layout, mean)
        return np.asarray(mean)

    def _scattered(self, shares: np.ndarray, sigma: Any) -> np.ndarray:
        if self.x0 is None and self.box is None:
            return np.array(list(map(self.space.anywhere, shares)))
        low, high = self.ends() if self.x0 is None else self.around(self.mean, 2 * sigma)
        return _between(low, high, shares)

    def hopped(
        self, trials: np.ndarray, runs: np.ndarray, points: np.ndarray, reach: Any, moving: Any
    ) -> Any:
        """These points, with a share of their coordinates, and at least one, drawn within reach."""
        draws = uniform(_run_keys(self.seed, trials, runs, _FOR_HOP), 2 * self.layout.dim)
        shares, coins = np.split(draws, 2, axis=1)
        moves = coins <= np.maximum(moving, coins.min(axis=1))[:, None]
        low, high = self.around(points, reach)
        return np.where(moves, _between(low, high, shares), points)

    def nearby(self, trials: np.ndarray, draws: np.ndarray, points: np.ndarray) -> np.ndarray:
        """These points, with a coordinate or two moved by up to a random share of sigma."""
        shares = uniform(_run_keys(self.seed, trials, draws, _FOR_RESTART), 1)
        reach = np.maximum(self.sigma * 1e-3**shares, 2 * self.discrete)
        return self.hopped(trials, draws, points, reach, 1 / self.layout.dim).astype(points.dtype)

    def means(
        self, strategy: Strategy, trials: np.ndarray, runs: np.ndarray, scatter: Any = None
    ) -> np.ndarray:
        """The first means of these runs. A restart moves from a fixed x0 by up to twice `scatter`."""
        keys, (dim, dtype) = (
            _run_keys(self.seed, trials, runs, _FOR_START),
            (self.layout.dim, self.layout.dtype),
        )
        if self.is_random:
            return np.array(
                [self.of(i)._drawn(of_trial(strategy, i), key) for i, key in zip(trials, keys)], dtype
            )
        own = self.of(trials)
        means = np.broadcast_to(own.mean, (len(trials), dim))
        if runs.any() and (self.x0 is None or scatter is not None):
            means = np.where(runs[:, None] > 0, own._scattered(uniform(keys, dim), scatter), means)
        return means.astype(dtype)
