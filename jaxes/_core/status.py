"""Why a trial stopped."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The state of one trial. `Status(code).message` says what it means and what to do about it."""

    RUNNING = 0
    TARGET = 1
    TOL_X = 2
    TOL_FUN = 3
    NO_EFFECT = 4
    MAX_EVALS = 5
    TIMEOUT = 6
    CALLBACK = 7
    INTERRUPTED = 8
    STAGNATION = 9
    FLAT = 10
    DIVERGED = 11
    UNBOUNDED = 12
    NO_VALUE = 13
    BREAKDOWN = 14
    BAD_START = 15
    ELSEWHERE = 16

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """The status in an array of one number, for which Python 3.13 does not look by itself."""
        return cls(value.item()) if getattr(value, "size", None) == 1 and hasattr(value, "item") else None

    @property
    def message(self) -> str:
        """A sentence for the user."""
        return _MESSAGES[self]


CONVERGED = (Status.TOL_X, Status.TOL_FUN, Status.NO_EFFECT)

_MESSAGES = {
    Status.RUNNING: "The search is still running.",
    Status.TARGET: "The target was reached.",
    Status.TOL_X: "Converged: the spread of every coordinate fell below tol_x times its initial scale.",
    Status.TOL_FUN: "Converged: the values no longer differ by more than tol_fun or their own rounding.",
    Status.NO_EFFECT: "Converged: the steps are too small to change the mean in this precision.",
    Status.MAX_EVALS: "The budget has no room for another generation; raise max_evals to go on.",
    Status.TIMEOUT: "The time ran out.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.INTERRUPTED: "The search was interrupted; this is what it had found.",
    Status.STAGNATION: (
        "The search stagnated: no progress for a long time. The objective may be noisy, or sigma0 too large."
    ),
    Status.FLAT: "The objective is flat here: every value was the same. Try a larger sigma0.",
    Status.DIVERGED: (
        "The search is diverging: the objective seems to have no minimum, or sigma0 was far too small."
    ),
    Status.UNBOUNDED: "The objective is unbounded: it returned -inf.",
    Status.NO_VALUE: (
        "No valid value was seen: the objective gave NaN or +inf everywhere. Check x0 and sigma0."
    ),
    Status.BREAKDOWN: (
        "Numerical breakdown: an update was not applied, because the distribution has become too small "
        "or too ill-conditioned for this precision, or a sigma_schedule became negative or not finite."
    ),
    Status.BAD_START: (
        "The start is unusable: x0 must be finite, and sigma0 positive, finite and large enough to "
        "change x0 in this precision."
    ),
    Status.ELSEWHERE: (
        "The search ended away from x, the best point that it had seen. Start from x with a smaller sigma0."
    ),
}
