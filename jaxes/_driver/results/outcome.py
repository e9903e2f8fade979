"""From the totals of a search to what the user gets."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxes._core.status import CONVERGED, Status
from jaxes._core.strategy import layers, renewed, restarts_in
from jaxes._driver.policy.policy import FINAL, has_status
from jaxes._driver.problem.constraints import as_given, host_constraints
from jaxes._driver.problem.problem import Problem
from jaxes._driver.results.front import Front
from jaxes._driver.results.history import History
from jaxes._driver.results.points import Evaluations, Points
from jaxes._driver.results.result import Result
from jaxes._driver.results.totals import Totals
from jaxes._driver.rows import take

_ALL_TRIED = "Converged: every point of the space has been tried."
_MESSAGES = np.array([code.message for code in Status], object)
_OPPOSITES = {"-inf": "+inf", "+inf": "-inf", "minimum": "maximum"}
_MAXIMIZED = np.array(
    [re.sub("[-+]inf|minimum", lambda m: _OPPOSITES[m[0]], text) for text in _MESSAGES], object
)


def _verdict(problem: Problem, totals: Totals, goes_on: np.ndarray, halt: Status | None) -> dict[str, Any]:
    """`status`, `success` and `message`, which describe the best point.

    `goes_on` says which trials are to have another run, and `halt` why they do not, unless it is the budget.
    """
    has_target, noisy = np.all(problem.rules.target > -np.inf), problem.policy.noisy
    findings = totals.findings
    feasible, valued = totals.best.violation == 0, totals.best.value < np.inf
    unfinished = (findings.status == 0) | goes_on
    status = np.where(unfinished, Status.MAX_EVALS if halt is None else halt, findings.status)
    if problem.policy.ends_by_itself:  # the last run had a limit of its own
        status = np.where(~unfinished & (status == Status.MAX_EVALS), Status.STAGNATION, status)
    unconfirmed = has_status(status, (*CONVERGED, Status.NO_VALUE)) & (findings.converged == 0)
    status = np.where(unconfirmed, np.where(noisy, Status.STAGNATION, Status.ELSEWHERE), status)
    ended = ~has_status(status, FINAL) & (~unfinished | (halt is None and not has_target))
    status = np.where(ended & feasible & (findings.converged != 0), findings.converged, status)
    status = np.where(~valued & (totals.evaluations > 0) & (status != 0), Status.NO_VALUE, status)

    converged = has_status(status, CONVERGED)
    messages = _MAXIMIZED if problem.objective.calling.maximize else _MESSAGES
    message = np.where(converged & problem.policy.sweeps_all, _ALL_TRIED, messages[status])
    message = np.where(converged & feasible & has_target, "The target was not reached. " + message, message)
    message = np.where(valued & ~feasible & (status != 0), "No feasible point was found. " + message, message)
    success = status == Status.TARGET if has_target else converged & feasible
    return {"status": status.astype(np.int32), "success": success, "message": message}


def result_of(
    problem: Problem,
    totals: Totals,
    goes_on: np.ndarray,
    halt: Status | None,
    restarts: np.ndarray,
    history: Any,
    evaluations: Evaluations | None = None,
    gradients: Any = 0,
) -> Result | Front:
    """Calls that were made outside of any trial count towards the first."""
    strategy, layout = problem.setup.strategy, problem.setup.starts.layout
    calling = problem.objective.calling
    is_first = np.arange(len(restarts)) == 0
    direct_calls = max((host.ledger.direct_calls for host in host_constraints(strategy)), default=0)
    direct_calls = max(direct_calls, problem.early_calls * calling.has_constraints)
    fields = {
        "x": totals.best.point,
        "mean": totals.mean,
        "fun": calling.signed(totals.best.value),
        "nfev": totals.evaluations + is_first * problem.early_calls,
        "njev": gradients + np.zeros_like(totals.evaluations),
        "nit": totals.generations,
        **_verdict(problem, totals, goes_on, halt),
        "state": totals.state,
        "history": history,
        "feasible": totals.best.violation == 0,
        "violation": totals.best.violation,
        "ncev": totals.checks + is_first * direct_calls,
        "restarts": restarts + restarts_in(strategy, totals.state),
    }
    if problem.trials is None:
        fields = take(fields, 0)
        fields["status"] = Status(fields["status"])
    fields |= {name: layout.for_host(fields[name]) for name in ("x", "mean")}
    fields["history"] = fields["history"] and History._of(fields["history"], calling.maximize)
    fields |= {
        "method": layers(strategy)[-1].name,
        "strategy": renewed(as_given(strategy), None),
        "dtype": layout.dtype,
        "_noisy": bool(np.any(problem.policy.noisy)),
    }
    result = Result(**fields, _maximize=calling.maximize, _swept=problem.swept)
    outcome = result if problem.setup.shapes.objectives == 1 else Front._of(result)
    if evaluations is None:
        return outcome
    return dataclasses.replace(outcome, points=Points(evaluations, layout, calling.maximize))
