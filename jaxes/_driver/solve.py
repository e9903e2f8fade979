"""The one loop of the driver: run chunks, and between them watch the clock, the user and the screen."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxes._backend.settings import Settings
from jaxes._core import count, options
from jaxes._core.status import Status
from jaxes._driver.archive import locked
from jaxes._driver.campaign import Campaign
from jaxes._driver.checkpoint import Checkpoint
from jaxes._driver.host_calls import TimeUp
from jaxes._driver.mesh import agree
from jaxes._driver.problem import Problem
from jaxes._driver.result import Result

_BAR_DELAY = 1.5  # seconds


@contextlib.contextmanager
def _progress_bar(campaign: Campaign, progress: bool | None) -> Iterator[Callable[[], None]]:
    """A function that shows how far the campaign has come."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda: None
        return
    from tqdm import tqdm

    layout = "{n_fmt}/{total_fmt} runs |{bar}| {elapsed}{postfix}"
    with tqdm(
        total=campaign.trials,
        delay=0 if progress else _BAR_DELAY,
        leave=False,
        bar_format=layout,
        miniters=0,
        mininterval=0,
    ) as bar:
        shown = -math.inf

        def show() -> None:
            nonlocal shown
            if time.monotonic() - shown > 0.25:
                shown = time.monotonic()
                campaign.collect()
                states = campaign.wave.schedule.states
                evaluations = count.decode(states.evaluations).sum()
                bar.total = len(states.status)
                bar.set_postfix_str(f"{evaluations:,} evaluations, best {states.best.value.min():.4g}", False)
                bar.update(int((states.status != 0).sum()) - bar.n)

        yield show


def _watch(campaign: Campaign, deadline: float, progress: bool | None, callback: Any, saver: Any) -> Any:
    """Run chunks until the campaign ends, or return why it was halted."""
    with (
        _progress_bar(campaign, progress) as show,
        contextlib.closing(campaign.chunks(brief=callback is not None)) as chunks,
    ):
        for _ in chunks:
            show()
            if saver is not None:
                saver.save_if_due()
            halt = Status.TIMEOUT if time.monotonic() > deadline else Status.RUNNING
            if callback is not None and callback(campaign.result(Status.RUNNING, final=False)):
                halt = Status.CALLBACK
            if halt := agree(halt, campaign.problem.objective.mesh):
                return halt
    return None


def _search(campaign: Campaign, saver: Any, deadline: float, progress: bool | None, callback: Any) -> Result:
    """The result, whatever ends the search. An exception carries it."""
    halt = Status.INTERRUPTED
    try:
        try:
            halt = _watch(campaign, deadline, progress, callback, saver)
        except TimeUp:
            halt = Status.TIMEOUT
        finally:
            if saver is not None:
                saver.save_or_warn()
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


def solve(
    problem: Problem,
    *,
    deadline: float = math.inf,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Run a problem to its end, or until `time.monotonic()` passes `deadline`."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    progress = None if progress is None else options.flag("progress", progress)

    lock = contextlib.nullcontext() if checkpoint is None or jax.process_index() else locked(checkpoint)
    with Settings.for_search(problem.setup.x64).applied(), lock:
        campaign = Campaign(problem)
        saver = None if checkpoint is None else Checkpoint(checkpoint, campaign)
        if saver is None or not saver.resume():
            campaign.begin()
            if saver is not None:
                saver.save()  # a path that cannot be written should fail before any work is done
        problem.objective.caller.deadline = deadline
        return _search(campaign, saver, deadline, progress, callback)
