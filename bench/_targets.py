"""The aims of the project, each as a ratio of two measurements."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bench._cells import LINEAR, PEERS, Cell
from bench._clock import CORES
from bench._results import Failed, Results

TRIALS, LONG_TRIALS, LONG = 256, 16, 1000
_CLOSE = 1.5  # a shared machine can move a ratio by nearly this factor
_LEADING_LINEAR = "cr-fm-nes", "sep-cma-es", "lm-ma-es"


class Line(NamedTuple):
    """A line of the table. The ratio is `theirs / ours` or, for an aim of `at_most`, the reverse."""

    work: str
    ours: float  # seconds
    other: str
    theirs: float
    aim: float | None
    at_most: bool = False

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.at_most else self.theirs / self.ours

    @property
    def met(self) -> bool:
        return self.aim is None or (self.ratio <= self.aim if self.at_most else self.ratio >= self.aim)

    @property
    def close(self) -> bool:
        """Whether chance could have put the ratio on the other side of its aim."""
        return self.aim is not None and 1 / _CLOSE < self.ratio / self.aim < _CLOSE


Row = Callable[[Results], Iterator[Line]]


def _cell(entrant: str, method: str, dim: int) -> Cell:
    return Cell.of(entrant, method, dim, LONG_TRIALS if dim == LONG else TRIALS)


def _own_cost(results: Results, row: str, job: str, cell: Cell) -> float:
    """Measured now. That of an earlier row is minutes old, and a shared machine drifts."""
    return float(results.job(job, *cell, row=row)["seconds"])


def _cost(results: Results, entrant: str, method: str, dim: int) -> float:
    return float(results.generation(_cell(entrant, method, dim))["seconds"])


def _against(results: Results, method: str, dim: int, peers: Sequence[str], aim: float | None) -> Line:
    """A method against the fastest of these peers that runs."""
    costs, failures = {}, []
    for peer in peers:
        try:
            costs[peer] = _cost(results, peer, method, dim)
        except Failed as failure:
            failures.append(f"{peer} fails: {failure}")
    if not costs:
        raise Failed("; ".join(failures))
    best = min(costs, key=costs.__getitem__)
    beaten = ", ".join(peer for peer in costs if peer != best)
    name = "; ".join([f"{best}, ahead of {beaten}" if beaten else best, *failures])
    return Line(f"`{method}`, d = {dim:,}", _cost(results, "jaxes", method, dim), name, costs[best], aim)


def _cma_es(dim: int, results: Results) -> Iterator[Line]:
    yield _against(results, "cma-es", dim, ["evosax"], 3 if dim == 10 else 20)
    yield _against(results, "cma-es", dim, ["fcmaes", "modcma"], 2 if dim == 10 else 10)
    if dim == 40:
        yield _against(results, "cma-es", dim, ["pycma"], None)
        ours, theirs = (_cost(results, entrant, "cma-es", dim) for entrant in ("own scan", "evosax"))
        yield Line("`cma-es`, d = 40, in your own loop", ours, "evosax", theirs, None)


def _fm_nes(results: Results) -> Iterator[Line]:
    ours, theirs = _cost(results, "jaxes", "fm-nes", 40), _cost(results, "evosax", "cma-es", 40)
    yield Line("`fm-nes`, d = 40", ours, "evosax's CMA-ES", theirs, 10)


def _method(method: str, results: Results) -> Iterator[Line]:
    dim = LONG if method in LINEAR else 40
    yield _against(results, method, dim, list(PEERS[method]), 3 if method in _LEADING_LINEAR else 1)


def _floors(results: Results) -> Iterator[Line]:
    for method, dim in (("cma-es", 40), ("cma-es", 100), ("ma-es", 40), ("cr-fm-nes", LONG)):
        cells = (_cell(entrant, method, dim) for entrant in ("jaxes", "floor"))
        ours, floor = (_own_cost(results, "floors", "generation", cell) for cell in cells)
        yield Line(f"`{method}`, d = {dim:,}", ours, "its floor", floor, 3, at_most=True)


def _cores(results: Results) -> Iterator[Line]:
    if CORES == 1:
        raise Failed("this run has one core")
    cell = _cell("jaxes", "cma-es", 40)
    every, one = (_own_cost(results, "cores", job, cell) for job in ("generation", "generation_on_one_core"))
    yield Line(f"`cma-es`, d = 40, {CORES} cores", every, "one core", one, 1.7)


def _uneven(results: Results) -> Iterator[Line]:
    found = results.job("uneven_trials")
    work = f"Trials whose lengths differ {found['spread']:.0f}-fold"
    yield Line(work, found["uneven"], "trials of one length", found["even"], 1.3, at_most=True)


def _one_trial(results: Results) -> Iterator[Line]:
    work = "One trial of 10-D Rosenbrock"
    ours = results.from_start("rosenbrock_in_jaxes", False)["process"]
    yield Line(
        f"{work}, from process start",
        ours,
        "evosax",
        results.from_start("rosenbrock_in_evosax")["process"],
        1,
    )
    ours = results.job("rosenbrock_in_jaxes", True)["seconds"]
    yield Line(f"{work}, compiled", ours, "pycma", results.job("rosenbrock_in_pycma")["seconds"], 20)


def _paper(results: Results) -> Iterator[Line]:
    found, pycma = results.from_start("fm_nes_row"), _cell("pycma", "cma-es", 40)
    theirs = sum(
        n * results.generation(pycma._replace(popsize=size))["seconds"] for size, n in found["cells"]
    )
    work = f"FM-NES's row of Tables II and III ({found['agreeing']} of 8 cells agree), from process start"
    yield Line(work, found["process"], "pycma, as many generations", theirs, 6)


ROWS: dict[str, Row] = {
    **{f"cma-es-{dim}": functools.partial(_cma_es, dim) for dim in (10, 40, 100)},
    "fm-nes": _fm_nes,
    **{method: functools.partial(_method, method) for method in _LEADING_LINEAR},
    "floors": _floors,
    "cores": _cores,
    "uneven": _uneven,
    "one-trial": _one_trial,
    "paper": _paper,
    **{m: functools.partial(_method, m) for m in PEERS if m not in ("cma-es", *_LEADING_LINEAR)},
}
