"""The one loop of the driver: run chunks, and between them watch the clock, the user and the screen."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxes._backend.settings import Settings
from jaxes._backend.tracing import at_top_level
from jaxes._core import count, options
from jaxes._core.per_trial import check_shared
from jaxes._core.status import Status
from jaxes._driver.execute.campaign import Campaign
from jaxes._driver.execute.mesh import agree
from jaxes._driver.execute.resume import resumed
from jaxes._driver.problem.arguments import Arguments
from jaxes._driver.problem.host_calls import TimeUp
from jaxes._driver.problem.read import read_problem
from jaxes._driver.storage.checkpoint import Checkpoint, opened

_BAR_DELAY = 1.5  # seconds


@contextlib.contextmanager
def _progress_bar(campaign: Campaign, progress: bool | None) -> Iterator[Callable[[], None]]:
    """A function that shows how far the campaign has come."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda: None
        return
    from tqdm import tqdm

    layout, delay = "{n_fmt}/{total_fmt} runs |{bar}| {elapsed}{postfix}", 0 if progress else _BAR_DELAY
    with tqdm(
        total=campaign.trials, delay=delay, leave=False, bar_format=layout, miniters=0, mininterval=0
    ) as bar:
        shown = -math.inf

        def show() -> None:
            nonlocal shown
            if time.monotonic() - shown > 0.25:
                shown, states = time.monotonic(), campaign.progress().group.schedule.states
                evaluations = count.decode(states.evaluations).sum()
                bar.total = len(states.status)
                best = campaign.problem.objective.calling.signed(states.best.value.min())
                bar.set_postfix_str(f"{evaluations:,} evaluations, best {best:.4g}", False)
                bar.update(int((states.status != 0).sum()) - bar.n)

        yield show


def _contents(campaign: Campaign) -> tuple[Any, str | None]:
    """Of a checkpoint. Until a second run has begun, the restart rule is free to change."""
    return campaign.progress(), None if campaign.earlier is None else campaign.policy.rule


def _run_chunks(campaign: Campaign, file: Checkpoint | None, given: Arguments, deadline: float) -> Any:
    """Run until the campaign ends, or return why it was halted."""
    with (
        _progress_bar(campaign, given.progress) as show,
        contextlib.closing(campaign.chunks(brief=given.callback is not None)) as chunks,
    ):
        for _ in chunks:
            show()
            if file is not None and file.is_due:
                file.save_or_warn(*_contents(campaign))
            halt = Status.TIMEOUT if time.monotonic() > deadline else Status.RUNNING
            if given.callback is not None and given.callback(campaign.result(Status.RUNNING, final=False)):
                halt = Status.CALLBACK
            if halt := agree(halt, campaign.problem.mesh):
                return halt
    return None


def _search(campaign: Campaign, file: Checkpoint | None, given: Arguments, deadline: float) -> Any:
    """The result, whatever ends the search. An exception carries it."""
    halt = Status.INTERRUPTED
    try:
        try:
            halt = _run_chunks(campaign, file, given, deadline)
        except TimeUp:
            halt = Status.TIMEOUT
        finally:
            if file is not None:
                file.save_or_warn(*_contents(campaign))
    except KeyboardInterrupt:
        pass
    except Exception as error:
        so_far = campaign.result(halt, final=True)
        if so_far.nfev.any():
            error.jaxes_result = so_far  # type: ignore[attr-defined]
            error.add_note("What the search had found is in this exception's `jaxes_result`.")
        raise
    if campaign.scheduler is not None:
        campaign.scheduler.take_unfinished()
    return campaign.result(halt, final=True)


def solve(given: Arguments) -> Any:
    """The `Result` or `Front` of the search that these arguments describe."""
    timeout = options.number("timeout", check_shared("timeout", given.timeout), ends="[]")
    deadline = time.monotonic() + options.or_default(timeout, math.inf)
    if not at_top_level():
        raise TypeError("minimize runs on the host. Inside jit, vmap or grad, use jaxes.run.")
    if given.callback is not None and not callable(given.callback):
        raise TypeError(f"callback must be a function of the result so far, not {given.callback!r}.")
    if given.progress is not None:
        options.flag("progress", given.progress)
    with opened(given.checkpoint) as file:
        problem = read_problem(given, deadline, file is not None and file.is_of_first_release)
        with Settings.for_search(problem.setup.x64).applied():
            if file is not None:
                file.describe(problem)
            if file is not None and file.saved is not None:
                return _search(resumed(problem, file), file, given, deadline)
            campaign = Campaign(problem, problem.policy)
            campaign.begin()
            if file is not None:
                file.save(*_contents(campaign))  # a path that cannot be written fails before any work is done
            return _search(campaign, file, given, deadline)
