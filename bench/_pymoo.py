"""pymoo's three methods for several objectives, with their defaults and about 100 parents."""

from typing import Any

import numpy as np

METHODS = "NSGA-II", "NSGA-III", "SMS-EMOA"
_DIVISIONS = {2: 99, 3: 12, 5: 5}  # of NSGA-III's simplex, which give 100, 91 and 126 directions


def standard_front(job: tuple[str, str, tuple[int, ...], int, int]) -> np.ndarray:
    """`front`, for a method, a problem's name, its variables and objectives, a budget and a seed."""
    method, name, sizes, evaluations, seed = job
    return front(method, standard(name, *sizes), evaluations, seed)


def standard(name: str, *sizes: int) -> Any:
    """One of pymoo's problems, with so many variables and objectives."""
    from pymoo.problems import get_problem

    return get_problem(name, **dict(zip(("n_var", "n_obj"), sizes)))


def front(method: str, problem: Any, evaluations: int, seed: int) -> np.ndarray:
    """The values of the feasible points in the last population of a run on one of pymoo's problems."""
    from pymoo.algorithms.moo import nsga2, nsga3, sms
    from pymoo.optimize import minimize
    from pymoo.util.ref_dirs import get_reference_directions

    if method == "NSGA-III":
        count = problem.n_obj
        algorithm = nsga3.NSGA3(get_reference_directions("das-dennis", count, n_partitions=_DIVISIONS[count]))
    else:
        algorithm = {"NSGA-II": nsga2.NSGA2, "SMS-EMOA": sms.SMSEMOA}[method](pop_size=100)
    last = minimize(problem, algorithm, ("n_eval", evaluations), seed=seed).pop
    return last.get("F")[last.get("CV")[:, 0] <= 0]
