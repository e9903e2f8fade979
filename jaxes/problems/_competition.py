"""What the suites of the CEC competitions share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.problems._problem import Problem, as_floats
from jaxes.problems._starts import generator

# The value of a point, its inequalities and its equalities.
Formulas = Callable[[Any], tuple[Any, list[Any], list[Any]]]


def competition_problem(
    name: str, formulas: Formulas, lower: np.ndarray, upper: np.ndarray, **known: Any
) -> Problem:
    """A problem under the rules of the CEC competitions: a uniform start, and tolerances of 1e-4."""
    _, inequalities, equalities = jax.eval_shape(lambda x: formulas(x), lower)

    def part(index: int) -> Callable[[Any], Any]:
        return lambda x: jnp.hstack(formulas(as_floats(x))[index])

    return Problem(
        name,
        len(lower),
        lambda x: formulas(as_floats(x))[0],
        lambda key: generator(key).uniform(lower, upper),
        None,
        tolerance=1e-4,
        bounds=(lower, upper),
        ineq=part(1) if inequalities else None,
        eq=part(2) if equalities else None,
        eq_tol=1e-4 if equalities else None,
        **known,
    )
