"""The file of `minimize(checkpoint=...)`, which is saved as the search goes and resumes only its own."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxes._core.options import warn
from jaxes._driver.policy.policy import Policy
from jaxes._driver.problem.problem import Problem
from jaxes._driver.storage import archive, identity
from jaxes._driver.storage.names import MismatchError, named_arrays, restored
from jaxes._driver.storage.states import check_setup, other_setup

T = TypeVar("T")

_RUNS_PER_SAVE = 20  # the search runs this many times as long as a save takes before the next one
_RETRY_SECONDS = 10


class Checkpoint:
    """The file of one call. `describe` the problem before anything is compared or saved."""

    def __init__(self, path: Path) -> None:
        self.path, self.due, self.failed = path, 0.0, False
        self.saved: Any = archive.read(path, "search") if path.exists() else None
        self.defaults = self.saved and self.saved.setup.get("defaults")  # the release whose defaults it has

    @property
    def is_of_first_release(self) -> bool:
        """Whether the search began in jaxes 0.1.0, and so goes on with its defaults."""
        return bool(self.defaults == "0.1.0")

    def describe(self, problem: Problem) -> None:
        """Note what tells this search from others."""
        self.setup, self.options = identity.describe(problem), identity.describe_options(problem)
        self.probes = identity.probes(problem)

    def refusal(self, difference: str) -> ValueError:
        """The error that says how the saved search differs."""
        return other_setup(self.path, difference)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """A context for comparing and restoring, which turns what goes wrong into errors for the user."""
        try:
            yield
        except MismatchError as error:
            raise self.refusal(str(error)) from None
        except (LookupError, TypeError, AttributeError, ArithmeticError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged: it does not hold a whole search.") from error

    def checked_rule(self, policy: Policy) -> str | None:
        """The restart rule to go on with, if the saved search is this one."""
        saved = self.saved.setup
        check_setup(saved, self.setup)
        # An option that a later release adds is not among the saved ones.
        check_setup(
            saved["options"], {name: self.options[name] for name in saved["options"] if name in self.options}
        )
        if saved["restarts"] not in (None, policy.rule) and not policy.rule_is_ours:
            raise MismatchError(f"restarts was {saved['restarts']}")
        if identity.differ(saved.get("constraints"), self.probes["constraints"]):
            raise MismatchError("ineq or eq has changed, since it gives other values near x0")
        if identity.differ(saved["probe"], self.probes["probe"]):
            raise MismatchError("fun or its args have changed, since it gives other values near x0")
        return None if policy.sweeps_all else saved["restarts"] or policy.rule

    def has_other_plain_constraints(self) -> bool:
        """Whether they gave other values at the start, which noise could also explain."""
        return identity.differ(self.saved.setup.get("plain constraints"), self.probes["plain constraints"])

    def restore(self, like: T, whole: bool = True) -> T:
        """The saved arrays in this structure."""
        return restored(self.saved.arrays, like, whole)

    def save(self, progress: Any, rule: str | None) -> None:
        """Write the file now. Of several processes only the first does."""
        began = time.monotonic()
        probes = {name: None if row is None else list(map(str, row)) for name, row in self.probes.items()}
        setup = self.setup | probes | {"options": self.options, "restarts": rule, "defaults": self.defaults}
        if jax.process_index() == 0:
            archive.write(self.path, archive.Archive("search", setup, named_arrays(progress)))
        self.due = time.monotonic() + _RUNS_PER_SAVE * (time.monotonic() - began)

    def save_or_warn(self, progress: Any, rule: str | None) -> None:
        """Write the file. If that fails, as on a full disk, the search and its result are worth more."""
        try:
            self.save(progress, rule)
        except OSError as error:
            self.due, first, self.failed = time.monotonic() + _RETRY_SECONDS, not self.failed, True
            if first:
                warn(f"{self.path} could not be saved, and holds an earlier state of the search: {error}")

    @property
    def is_due(self) -> bool:
        """Whether a save would keep within a twentieth of the time."""
        return time.monotonic() >= self.due


@contextlib.contextmanager
def opened(path: Any) -> Iterator[Checkpoint | None]:
    """The checkpoint at this path, if one is given, with other searches kept from it."""
    path = None if path is None else archive.read_path(path)
    with contextlib.nullcontext() if path is None or jax.process_index() else archive.locked(path):
        yield path and Checkpoint(path)
