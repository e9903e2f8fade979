"""Constraints that the objective returns beside its value: `has_constraints`.

A method checks its constraints as it draws a sample, before the objective has run. So it holds stand-ins that
are always met, and the true values are put into the sample between its evaluation and the tell.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._core.constraints import Constraints, Prepared
from jaxes._core.generation import active_rows
from jaxes._core.method import Sample
from jaxes._core.strategy import Strategy, accepted, layers, task_of
from jaxes._core.task import Task
from jaxes._driver.problem.arguments import Args
from jaxes._driver.problem.calling import Calling
from jaxes._wrappers.fit import fit


@jax.tree_util.register_pytree_node_class
class StandIn(Prepared):
    """The option `ineq` or `eq`, for so many values that the objective returns."""

    on_host = False

    def __init__(self, size: int, given: Any = None) -> None:
        self.size, self.given = size, given

    def rows(self, points: Array, wanted: Array) -> Array:
        return jnp.zeros((len(points), self.size), points.dtype)

    def at(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(self.size, point.dtype)

    def values_at(self, points: np.ndarray, _trials: np.ndarray, _timed: bool) -> np.ndarray:
        """As those of a function, for known flat points."""
        return np.zeros((len(points), self.size), points.dtype)

    def tree_flatten(self) -> tuple[list[Any], int]:
        return [], self.size

    @classmethod
    def tree_unflatten(cls, size: int, _: Any) -> "StandIn":
        return cls(size)


@dataclasses.dataclass(frozen=True, eq=False)
class _Alone:
    """One kind as a function of a point, for the strategy of a result."""

    kind: str
    fun: Callable[..., Any]
    args: Args
    calling: Calling

    def __call__(self, x: Any) -> Any:
        if self.calling.has_key or self.calling.vectorized or self.args.own:
            raise TypeError(
                "A strategy cannot get its constraints from a fun with has_key, vectorized or per_trial "
                "args. To go on with such a search, give it a checkpoint."
            )
        return self.calling.split(self.fun(x, *self.args.given))[1].constraints[self.kind]


def with_stand_ins(
    strategy: Strategy, sizes: dict[str, int], eq_tol: Any, fun: Any, args: Args, calling: Calling
) -> Strategy:
    """The strategy for an objective that returns so many constraints of each kind."""
    for kind in sizes:
        if getattr(task_of(strategy), kind) is not None:
            raise ValueError(f'fun returns "{kind}", and there is a function {kind} too; put all into one.')
        takers = [layer for layer in layers(strategy) if kind in accepted(layer)]
        for layer in takers:
            if layer._method.probes_constraints:
                raise ValueError(
                    f"{layer.name} calls its constraints apart from the objective, so it cannot use "
                    f"has_constraints. Pass {kind}= as a function, or leave method out."
                )
        if len(takers) > 1:
            raise ValueError(f"Two layers of this strategy take {kind}; leave one with_constraints out.")
    stand_ins: dict[str, Any] = {
        kind: StandIn(size, jax.tree_util.Partial(_Alone(kind, fun, args, calling)))
        for kind, size in sizes.items()
    }
    return fit(strategy, Task(**stand_ins, eq_tol=eq_tol))


def as_columns(constraints: Constraints, returned: dict[str, Array]) -> Array:
    """These values in their places among all of a method's constraints, with 0 for the others."""
    rows = len(next(iter(returned.values())))
    columns = [
        returned.get(kind, jnp.zeros((rows, part.size), constraints.dtype))
        for kind, part in constraints.parts.items()
    ]
    return jnp.concatenate(columns, axis=1)


def with_returned(method: Any, sample: Sample, returned: dict[str, Array]) -> Sample:
    """`sample` with these values, a row for each point, in place of those of the stand-ins."""
    if not returned:
        return sample
    constraints = getattr(method, "constraints", None)
    if constraints is None:
        return with_returned(method.inner, sample, returned)
    values = as_columns(constraints, returned)
    values = jnp.where(active_rows(sample)[:, None], jnp.where(jnp.isnan(values), jnp.inf, values), 0)
    noise = sample.noise._replace(values=sample.noise.values + values)
    return sample._replace(noise=noise, violation=sample.violation + constraints.violation(values))


def excess_of(returned: dict[str, np.ndarray], eq_tol: Any, rows: int) -> np.ndarray:
    """For known points, what each returned value adds to the violation. `eq_tol` may have one for each."""
    columns = [np.zeros((rows, 0))]
    for kind, values in returned.items():
        sizes = np.where(np.isnan(values), np.inf, np.abs(values) if kind == "eq" else values)
        limit = np.reshape(eq_tol, (-1, 1)).astype(values.dtype) if kind == "eq" else 0
        columns.append(np.where(sizes > limit, sizes, 0))
    return np.hstack(columns)
