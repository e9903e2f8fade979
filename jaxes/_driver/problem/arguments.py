"""The arguments of a search, as the user gave them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes._core.layout import as_arrays
from jaxes._driver.rows import take


class Arguments(NamedTuple):
    """Those of `minimize` and `minimize_multi`. What only one of them has, has a default."""

    fun: Any
    x0: Any
    sigma0: Any
    method: Any
    trials: Any
    seed: Any
    max_evals: Any
    timeout: Any
    bounds: Any
    space: Any
    args: Any
    has_key: Any
    has_aux: Any
    vectorized: Any
    jit: Any
    executor: Any
    on_error: Any
    dtype: Any
    progress: Any
    history: Any
    callback: Any
    checkpoint: Any
    mesh: Any
    target: Any = None
    stop: Any = True
    restarts: Any = None
    ineq: Any = None
    eq: Any = None
    eq_tol: Any = None
    share_key: Any = None
    slice_size: Any = None
    objectives: Any = None
    several_objectives: bool = False


class Guess(NamedTuple):
    """An x0 that is evaluated, and that the result is no worse than, whatever the method."""

    x0: Any


@dataclasses.dataclass(frozen=True, eq=False)
class PerTrial:
    """See `per_trial`."""

    rows: Any

    def __repr__(self) -> str:
        return f"per_trial({jax.tree.map(np.shape, self.rows)})"


def per_trial(data: Any) -> PerTrial:
    """Give each trial data of its own, in the `args` of `minimize` or `minimize_multi`.

    Trial i finds what it would find if all trials had its data. `trials` may be left out.

    Args:
        data: An array, or a pytree of arrays, whose leading axis is that of the trials.

    Example:
        >>> centres = jaxes.per_trial(np.array([[1.0, 2.0], [3.0, 4.0]]))
        >>> jaxes.minimize(lambda x, c: jnp.sum((x - c) ** 2), [0.0, 0.0], args=(centres,)).x.round(6)
        array([[1., 2.],
               [3., 4.]])
    """
    rows = as_arrays(data)
    leaves = jax.tree.leaves(rows)
    if not (leaves and all(getattr(leaf, "shape", ())[:1] > (0,) for leaf in leaves)):
        raise ValueError(f"per_trial needs arrays with a row for each trial, not {data!r}.")
    return PerTrial(jax.tree.map(np.array, rows))


def _marked(tree: Any) -> list[PerTrial]:
    try:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, PerTrial)]
    except ValueError:  # a dict whose keys have no order is no pytree
        return []


def check_not_per_trial(name: str, value: Any, advice: str) -> None:
    """Raise if the argument holds a `per_trial`."""
    if _marked(value):
        raise TypeError(f"{name} cannot hold per_trial data; {advice}.")


class Args:
    """The further arguments of an objective. As in SciPy, anything but a tuple is one argument.

    What all trials share is handed over as it is, so that Python can compute with it while it is traced.
    """

    def __init__(self, args: Any) -> None:
        self.given = args if isinstance(args, tuple) else (args,)
        self.marked = [_marked(arg) for arg in self.given]
        self.own = [mark.rows for marks in self.marked for mark in marks]  # with a row for each trial

    def trials(self, given: int | None) -> int | None:
        """How many there are."""
        counts = {} if given is None else {given: f"trials is {given}"}
        for place, marks in enumerate(self.marked):
            for leaf in jax.tree.leaves([mark.rows for mark in marks]):
                counts.setdefault(len(leaf), f"args[{place}] has {len(leaf)} rows")
        if len(counts) > 1:
            raise ValueError(f"per_trial needs a row for each trial, but {' and '.join(counts.values())}.")
        return next(iter(counts), None)

    def filled(self, own: list[Any]) -> tuple[Any, ...]:
        """The arguments with one trial's rows of `self.own` in their places."""
        rows = iter(own)
        return tuple(
            jax.tree.map(lambda leaf: next(rows) if isinstance(leaf, PerTrial) else leaf, arg)
            if marks
            else arg
            for arg, marks in zip(self.given, self.marked)
        )

    def of_trial(self, trial: Any) -> tuple[Any, ...]:
        """The arguments of one trial."""
        return self.filled(take(self.own, trial)) if self.own else self.given
