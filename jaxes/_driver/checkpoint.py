"""`minimize(checkpoint=...)`: saving a campaign as it goes, and going on from the file."""

import hashlib
import time
from typing import Any

import jax
import numpy as np

from jaxes._core.start import KEY_IMPL
from jaxes._core.strategy import Strategy, layers, options_of
from jaxes._driver import archive
from jaxes._driver.campaign import Campaign, Totals, Wave
from jaxes._driver.history import Log
from jaxes._driver.problem import Problem
from jaxes._driver.saving import describe_layout, named_arrays, open_archive, other_setup, restore
from jaxes._driver.scheduler import Schedule
from jaxes._driver.starts import is_function

_RUNS_PER_SAVE = 20  # the search runs this many times as long as a save takes before the next one
_call = jax.jit(lambda program, *args: program(*args))


def _digest(tree: Any) -> str:
    numbers = b"".join(np.asarray(leaf, np.float64).tobytes() for leaf in jax.tree.leaves(tree))
    return f"#{hashlib.sha256(numbers).hexdigest()[:12]}"


def _describe_options(strategy: Strategy) -> dict[str, Any]:
    """The options that can be compared between processes, which leaves out functions."""
    described: dict[str, Any] = {}
    for layer in layers(strategy):
        for name, value in options_of(layer).items():
            if value is None or isinstance(value, bool | int | float | str):
                described[f"{name} of {layer.name}"] = value
            elif name in ("lower", "upper"):
                described[f"{name} of {layer.name}"] = _digest(value)
    return described


def _describe(problem: Problem) -> dict[str, Any]:
    starts = problem.setup.starts
    return {
        "method": [layer.name for layer in layers(problem.setup.strategy)],
        "the layout of x0": describe_layout(starts.layout),
        "dtype": starts.layout.dtype.name,
        "trials": problem.trials,
        "seed": starts.seed.tolist(),
        "x0": "a function" if is_function(starts.x0) else _digest(starts.mean),
        "sigma0": _digest(starts.sigma),
        "history": "a function" if callable(problem.history) else problem.history,
    }


def _probe(problem: Problem) -> list[float] | None:
    """The values of a traced objective at a fixed point, by which another objective can be told from it."""
    starts, objective = problem.setup.starts, problem.objective
    if objective.fallback is not None:
        return None
    program = objective.trace(problem.setup.shapes)
    if program.has_callback:  # the user would see a call that the search did not count
        return None
    point = starts.sigma * np.sin(np.arange(1, len(starts.sigma) + 1))
    point += 0 if is_function(starts.x0) else starts.mean
    point = point if starts.box is None else np.clip(point, *starts.box)
    rows = len(program.outputs[0])
    xs = starts.layout.unravel(np.tile(point.astype(starts.layout.dtype), (rows, 1)))
    keys = jax.random.split(jax.random.key(0, impl=KEY_IMPL), rows) if objective.calling.has_key else None
    return np.asarray(_call(program, xs, keys)[0][0], float).ravel().tolist()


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

    def __init__(self, path: Any, campaign: Campaign) -> None:
        self.path, self.campaign = archive.read_path(path), campaign
        problem = campaign.problem
        self.setup = _describe(problem)
        self.options = _describe_options(problem.setup.strategy)
        self.probe = _probe(problem)
        self.due = 0.0

    def resume(self) -> bool:
        """Put the file's search into the campaign, if there is a file."""
        if not self.path.exists():
            return False
        found = open_archive(self.path, "search", self.setup)
        try:
            self._check(found.setup)
            self._restore(found.arrays)
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise ValueError(f"{self.path} is damaged: it does not hold a whole search.") from error
        self.campaign.resume()
        return True

    def _check(self, saved: dict[str, Any]) -> None:
        for name, value in saved["options"].items():  # an option that a later release adds is not among them
            if self.options.get(name, value) != value:
                raise other_setup(self.path, f"{name} was {value}, but is now {self.options[name]}")
        if saved["restarts"] not in (None, self.campaign.problem.restarts):
            raise other_setup(self.path, f"restarts was {saved['restarts']}")
        if saved["probe"] is None or self.probe is None:
            return
        if not np.allclose(np.array(saved["probe"], float), self.probe, rtol=1e-4, atol=0, equal_nan=True):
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
            "probe": None if self.probe is None else [str(value) for value in self.probe],
        }
        if jax.process_index() == 0:
            archive.write(self.path, archive.Archive("search", setup, named_arrays(_data(self.campaign))))
        self.due = time.monotonic() + _RUNS_PER_SAVE * (time.monotonic() - began)

    def save_if_due(self) -> None:
        """Write the file, unless that would take over a twentieth of the time."""
        if time.monotonic() >= self.due:
            self.save()
