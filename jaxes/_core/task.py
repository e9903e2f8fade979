"""What a problem has besides its objective and its start."""

from typing import Any, NamedTuple

KINDS = ("ineq", "eq")  # of constraint functions


class Task(NamedTuple):
    """Each part is None if it is absent. `Method.accepts` names those that a method handles itself."""

    bounds: tuple[Any, Any] | None = None  # lower and upper, each a number or in the structure of x0
    space: Any = None
    ineq: Any = None
    eq: Any = None
    eq_tol: Any = None
    linear: Any = None  # equalities given as matrices, which a method meets exactly
    ellipsoid: Any = None  # likewise
    objectives: int | None = None  # if there are several
