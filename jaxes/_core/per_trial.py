"""Arrays with a row for each trial, wherever they stand in a pytree.

The driver takes them out of what all lanes share, and each lane puts its own rows back.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxes._core.layout import as_arrays


@dataclasses.dataclass(frozen=True, eq=False)
class PerTrial:
    """A mark on one array. It is a leaf, so that no function of JAX's takes it for data."""

    rows: np.ndarray

    def __repr__(self) -> str:
        return f"per_trial({self.rows.dtype}{list(self.rows.shape)})"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Gap:
    """In place of a mark, in a tree that is passed to a compiled function."""


def per_trial(data: Any) -> Any:
    """Give each trial of `minimize` or `minimize_multi` a value of its own.

    It may stand in `args`, `x0`, `sigma0`, `bounds`, `target`, `max_evals`, a numeric option of a strategy or
    of `Stop`, and the arguments of a constraint that is a `jax.tree_util.Partial`. Trial i finds what it
    would find if all trials had its values. `trials` may be left out.

    Args:
        data: An array, or a pytree of arrays, whose leading axis is that of the trials.

    Example:
        >>> centres = jaxes.per_trial(np.array([[1.0, 2.0], [3.0, 4.0]]))
        >>> jaxes.minimize(lambda x, c: jnp.sum((x - c) ** 2), [0.0, 0.0], args=(centres,)).x.round(6)
        array([[1., 2.],
               [3., 4.]])
    """
    arrays = as_arrays(data)
    leaves = jax.tree.leaves(arrays)
    if not (leaves and all(getattr(leaf, "shape", ())[:1] > (0,) for leaf in leaves)):
        raise ValueError(f"per_trial needs arrays with a row for each trial, not {data!r}.")
    return jax.tree.map(lambda leaf: PerTrial(np.array(leaf, subok=True)), arrays)


def marks(tree: Any) -> list[PerTrial]:
    """Those in a tree."""
    try:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, PerTrial)]
    except ValueError:  # a dict whose keys have no order is no pytree
        return []


def rows_in(tree: Any, trials: Any = slice(None)) -> list[np.ndarray]:
    """The marked arrays; or their rows for one trial, or for an array of trials."""
    return [mark.rows[trials] for mark in marks(tree)]


def filled(tree: Any, rows: Iterable[Any]) -> Any:
    """The tree with these in the places of its marks, or of the gaps that `shared` has left."""
    values = iter(rows)

    def is_place(node: Any) -> bool:
        return isinstance(node, PerTrial | _Gap)

    return jax.tree.map(lambda node: next(values) if is_place(node) else node, tree, is_leaf=is_place)


def shared(tree: Any) -> Any:
    """What all trials have in common."""
    gaps = [_Gap() for _ in marks(tree)]
    return filled(tree, gaps) if gaps else tree


def of_trial(tree: Any, trials: Any = slice(None)) -> Any:
    """The tree with `rows_in` it in place of its marks."""
    rows = rows_in(tree, trials)
    return filled(tree, rows) if rows else tree


def count_trials(arguments: dict[str, Any], given: int | None) -> int | None:
    """How many trials these named arguments have rows for."""
    counts = {} if given is None else {given: f"trials is {given}"}
    for name, argument in arguments.items():
        for rows in rows_in(argument):
            counts.setdefault(len(rows), f"{name} has {len(rows)} rows")
    if len(counts) > 1:
        raise ValueError(f"per_trial needs a row for each trial, but {' and '.join(counts.values())}.")
    return next(iter(counts), None)


@contextlib.contextmanager
def in_trial(trial: int) -> Iterator[None]:
    """A context whose complaints about a value say whose it is."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In trial {trial}: {error}") from error


def check_shared(name: str, value: Any, advice: str = "all trials share it") -> Any:
    """`value`, unless it holds a mark."""
    if marks(value):
        raise TypeError(f"{name} cannot hold per_trial values; {advice}.")
    return value
