"""`minimize(checkpoint=...)`: saving a campaign as it goes, and going on from the file."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes._core.options import warn
from jaxes._driver import archive, identity
from jaxes._driver.campaign import Campaign, Wave
from jaxes._driver.history import Log
from jaxes._driver.recheck import what_has_changed
from jaxes._driver.saving import (
    AllArraysError,
    OtherSetupError,
    all_arrays_layout,
    check_setup,
    describe_layout,
    named_arrays,
    open_archive,
    other_setup,
    restore,
)
from jaxes._driver.scheduler import Schedule
from jaxes._driver.totals import Totals

_RUNS_PER_SAVE = 20  # the search runs this many times as long as a save takes before the next one
_RETRY_SECONDS = 10


def _with_rows(shapes: Any, rows: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((rows, *leaf.shape), leaf.dtype), shapes)


def _data(campaign: Campaign) -> dict[str, Any]:
    wave = campaign.wave
    return {
        "accounts": campaign.accounts,
        "earlier": campaign.earlier,
        "wave": vars(wave) | {"schedule": vars(wave.schedule)},
        "log": campaign.log and vars(campaign.log) | {"structure": None},
    }


class Checkpoint:
    """The file of one call of `minimize`."""

    def __init__(self, path: Path, campaign: Campaign) -> None:
        self.path, self.campaign = path, campaign
        self.due, self.failed = 0.0, False

    def _describe(self) -> None:
        problem = self.campaign.problem
        self.setup = identity.describe(problem)
        self.options = identity.describe_options(problem)
        self.probes = {"probe": identity.probe(problem), "constraints": identity.probe_constraints(problem)}
        self.probes["plain constraints"] = problem.constraining.first_values() or None

    def _keep_unscaled_sigma(self, saved: dict[str, Any]) -> None:
        """Up to format 2, the default of sigma0 did not depend on x0. Such a search goes on with its own."""
        problem = self.campaign.problem
        starts = problem.setup.starts
        if starts.unscaled_sigma is not None and saved.get("sigma0") == identity.digest(
            starts.unscaled_sigma
        ):
            setup = dataclasses.replace(
                problem.setup, starts=dataclasses.replace(starts, sigma=starts.unscaled_sigma)
            )
            self.campaign.problem = dataclasses.replace(problem, setup=setup)

    def resume(self) -> bool:
        """Put the file's search into the campaign, if there is a file."""
        found = open_archive(self.path, "search") if self.path.exists() else None
        self._keep_unscaled_sigma(found.setup if found else {})
        self._describe()
        if found is None:
            return False
        older = describe_layout(all_arrays_layout(self.campaign.problem.setup.starts.layout))
        if self.setup["the layout of x0"] != older == found.setup.get("the layout of x0"):
            raise AllArraysError
        check_setup(self.path, found, self.setup)
        try:
            self._check(found.setup)
            rule = found.setup["restarts"] or self.campaign.problem.restarts
            rule = None if self.campaign.problem.confirming.whole else rule
            self.campaign.problem = dataclasses.replace(self.campaign.problem, restarts=rule)
            self._restore(found.arrays)
            changed = identity.differ(found.setup.get("plain constraints"), self.probes["plain constraints"])
        except OtherSetupError:
            raise
        except (LookupError, TypeError, AttributeError, ArithmeticError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged: it does not hold a whole search.") from error
        if difference := what_has_changed(self.campaign.problem, self.campaign.totals(), changed):
            raise other_setup(self.path, difference)
        self.campaign.resume()
        return True

    def _check(self, saved: dict[str, Any]) -> None:
        for name, value in saved["options"].items():  # an option that a later release adds is not among them
            if self.options.get(name, value) != value:
                raise other_setup(self.path, f"{name} was {value}, but is now {self.options[name]}")
        problem = self.campaign.problem
        if saved["restarts"] not in (None, problem.restarts) and not problem.own_restarts:
            raise other_setup(self.path, f"restarts was {saved['restarts']}")
        if identity.differ(saved.get("constraints"), self.probes["constraints"]):
            raise other_setup(self.path, "ineq or eq has changed, since it gives other values near x0")
        if identity.differ(saved["probe"], self.probes["probe"]):
            raise other_setup(self.path, "fun or its args have changed, since it gives other values near x0")

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        campaign = self.campaign

        def saved(prefix: str, *names: str) -> dict[str, Any]:
            return {name: arrays[f"{prefix}/{name}"] for name in names}

        wave = saved("wave", "trials", "doublings", "large", "limits")
        states = _with_rows(campaign.strategy(wave["doublings"])[1].state, len(wave["trials"]))
        wave["schedule"] = saved("wave/schedule", "budgets", "lanes", "progress") | {"states": states}
        like: dict[str, Any] = {"accounts": campaign.accounts, "wave": wave, "earlier": None, "log": None}
        if "earlier/mean" in arrays:
            state = _with_rows(campaign.problem.setup.shapes.state, campaign.trials)
            others = [name for name in Totals._fields if name not in ("state", "best")]
            like["earlier"] = Totals(state=state, best=state.best, **saved("earlier", *others))
        if campaign.log is not None:
            like["log"] = saved("log", "steps", "stride")
        rows = {name: arrays.pop(name) for name in list(arrays) if name.startswith("log/rows/")}
        data: Any = restore(self.path, arrays, like)

        campaign.accounts, campaign.earlier = data["accounts"], data["earlier"]
        campaign.wave = Wave(**data["wave"] | {"schedule": Schedule(**data["wave"]["schedule"])})
        if campaign.log is not None:
            campaign.log = Log(
                **data["log"], rows={name.removeprefix("log/rows/"): a for name, a in rows.items()}
            )

    def save(self) -> None:
        """Write the file now. Of several processes only the first does."""
        began = time.monotonic()
        self.campaign.collect()
        restarted = self.campaign.earlier is not None
        setup = self.setup | {
            "options": self.options,
            "restarts": self.campaign.problem.restarts if restarted else None,
            **{name: None if row is None else list(map(str, row)) for name, row in self.probes.items()},
        }
        if jax.process_index() == 0:
            archive.write(self.path, archive.Archive("search", setup, named_arrays(_data(self.campaign))))
        self.due = time.monotonic() + _RUNS_PER_SAVE * (time.monotonic() - began)

    def save_or_warn(self) -> None:
        """Write the file. If that fails, as on a full disk, the search and its result are worth more."""
        try:
            self.save()
        except OSError as error:
            self.due, first, self.failed = time.monotonic() + _RETRY_SECONDS, not self.failed, True
            if first:
                warn(f"{self.path} could not be saved, and holds an earlier state of the search: {error}")

    def save_if_due(self) -> None:
        """Write the file, unless that would take over a twentieth of the time."""
        if time.monotonic() >= self.due:
            self.save_or_warn()
