"""The one loop of the driver: run chunks, and between them watch the clock, the user and the screen."""

import contextlib
import math
import time
from typing import Any

import jax

from jaxes._backend.tracing import at_top_level
from jaxes._core import options
from jaxes._core.per_trial import check_shared
from jaxes._core.status import Status
from jaxes._driver.execute.async_campaign import AsyncCampaign
from jaxes._driver.execute.bar import progress_bar
from jaxes._driver.execute.campaign import Campaign
from jaxes._driver.execute.mesh import agree
from jaxes._driver.execute.repeats import with_early_call_as_start, with_known_points
from jaxes._driver.execute.resume import replayed, resumed
from jaxes._driver.policy.auto import is_auto
from jaxes._driver.problem.arguments import Arguments
from jaxes._driver.problem.host_calls import TimeUp
from jaxes._driver.problem.problem import Problem
from jaxes._driver.problem.read import read_problem
from jaxes._driver.problem.workers import with_workers
from jaxes._driver.storage.checkpoint import Checkpoint, opened

AnyCampaign = Campaign | AsyncCampaign


def _show(bar: Any, campaign: AnyCampaign) -> None:
    ended, bar.total, evaluations, least = campaign.standing()
    best = campaign.problem.objective.calling.signed(least)
    bar.set_postfix_str(f"{evaluations:,} evaluations, best {best:.4g}", False)
    bar.update(ended - bar.n)


def _run_chunks(campaign: AnyCampaign, file: Checkpoint | None, given: Arguments, deadline: float) -> Any:
    """Run until the campaign ends, or return why it was halted."""
    shown = -math.inf
    with (
        progress_bar(given.progress, campaign.trials, "runs") as bar,
        contextlib.closing(campaign.chunks(brief=given.callback is not None)) as chunks,
    ):
        for _ in chunks:
            if bar is not None and time.monotonic() - shown > 0.25:
                shown = time.monotonic()
                _show(bar, campaign)
            if file is not None and file.is_due:
                file.save_or_warn(*campaign.contents())
            halt = Status.TIMEOUT if time.monotonic() > deadline else Status.RUNNING
            if given.callback is not None and given.callback(campaign.result(Status.RUNNING, final=False)):
                halt = Status.CALLBACK
            if halt := agree(halt, campaign.problem.mesh):
                return halt
    return None


def _outcome(campaign: AnyCampaign, file: Checkpoint | None, given: Arguments, deadline: float) -> Any:
    """The result, whatever ends the search. An exception carries it."""
    halt = Status.INTERRUPTED
    try:
        try:
            halt = _run_chunks(campaign, file, given, deadline)
        except TimeUp:
            halt = Status.TIMEOUT
        finally:
            if file is not None:
                file.save_or_warn(*campaign.contents())
        if halt is None:
            halt = Status.INTERRUPTED  # under noise, the result takes evaluations too
            return campaign.result(None, final=True)
    except KeyboardInterrupt:
        pass
    except Exception as error:
        so_far = campaign.result(halt, final=True)
        if so_far.nfev.any():
            error.jaxes_result = so_far  # type: ignore[attr-defined]
            error.add_note("What the search had found is in this exception's `jaxes_result`.")
        raise
    campaign.take_unfinished()
    return campaign.result(halt, final=True)


def search(problem: Problem, file: Checkpoint | None, given: Arguments, deadline: float = math.inf) -> Any:
    """The `Result` or `Front` of a problem that has been read from these arguments."""
    if given.callback is not None:  # it may have work of its own for a GPU
        given = given._replace(callback=jax.default_device(jax.default_device.value)(given.callback))
    with problem.settings.applied():
        if file is not None:
            file.describe(problem)
        saved, auto = file and file.saved, is_auto(given.method)
        is_async = AsyncCampaign.has_written(saved.arrays) if saved else AsyncCampaign.suits(problem)
        problem = (
            with_early_call_as_start(problem, auto) if is_async else with_known_points(problem, auto, file)
        )
        if file is not None and saved:
            return _outcome((replayed if is_async else resumed)(problem, file), file, given, deadline)
        campaign = AsyncCampaign(problem) if is_async else Campaign(problem, problem.policy)
        if isinstance(campaign, Campaign):
            campaign.begin()
        if file is not None:
            file.save(*campaign.contents())  # a path that cannot be written fails before any work is done
        return _outcome(campaign, file, given, deadline)


def check_on_host(name: str) -> None:
    """Raise if this front door is being traced."""
    if not at_top_level():
        raise TypeError(f"{name} runs on the host. Inside jit, vmap or grad, use jaxes.run.")


def solve(given: Arguments) -> Any:
    """The `Result` or `Front` of the search that these arguments describe."""
    timeout = options.number("timeout", check_shared("timeout", given.timeout), ends="[]")
    deadline = time.monotonic() + options.or_default(timeout, math.inf)
    check_on_host("minimize")
    if given.callback is not None and not callable(given.callback):
        raise TypeError(f"callback must be a function of the result so far, not {given.callback!r}.")
    if given.progress is not None:
        options.flag("progress", given.progress)
    with opened(given.checkpoint) as file, with_workers(given) as given:
        problem = read_problem(given, deadline, file is not None and file.is_of_first_release)
        return search(problem, file, given, deadline)
