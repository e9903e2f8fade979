"""The peers that run one trial at a time. The time in the objective is not counted against them."""

import math
import time
import timeit
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bench._cells import LARGEST_INTEGER, MIXED, PEERS, SIGMA0, START, Cell
from bench._clock import now


def rosenbrock(xs: np.ndarray) -> np.ndarray:
    return np.sum(100 * (xs[..., 1:] - xs[..., :-1] ** 2) ** 2 + (xs[..., :-1] - 1) ** 2, axis=-1)


class Objective:
    """The ellipsoid of one point or of rows. It keeps its best value, and the time that it took."""

    def __init__(self, cell: Cell) -> None:
        self.curvatures, self.best, self.seconds = cell.curvatures, np.inf, 0.0
        point = np.zeros(cell.dim)
        # What a call costs outside the stopwatch: an array for the argument, and the reading of the clock.
        self.crossing = min(timeit.repeat(lambda: (point.copy(), time.perf_counter()), number=100)) / 100

    def __call__(self, xs: Any) -> Any:
        began = time.perf_counter()
        values = np.square(xs) @ self.curvatures
        self.best = min(self.best, values.min() if values.ndim else values)
        self.seconds += time.perf_counter() - began + self.crossing
        return values


# A peer is a generator that makes one generation for each item, until its own rules stop it.
Peer = Callable[[str, Cell, Objective, int], Iterator[None]]


def _fcmaes(name: str, cell: Cell, fun: Objective, seed: int) -> Iterator[None]:
    from fcmaes import cmaescpp, crfmnescpp, pgpecpp

    make, settings = {
        "ACMA": (cmaescpp.ACMA_C, {"max_evaluations": 2**31 - 1}),
        "CRFMNES": (crfmnescpp.CRFMNES_C, {"use_constraint_violation": False}),
        "PGPE": (pgpecpp.PGPE_C, {}),
    }[name]
    settings |= {"popsize": cell.popsize, "rg": np.random.default_rng(seed), "normalize": False}
    es = make(cell.dim, x0=np.full(cell.dim, START), input_sigma=SIGMA0, **settings)
    yield
    while not es.tell(fun(es.ask())):
        yield


def _modcma(name: str, cell: Cell, fun: Objective, seed: int) -> Iterator[None]:
    from modcma import c_maes

    c_maes.utils.set_seed(seed)
    modules = c_maes.parameters.Modules()
    modules.matrix_adaptation = getattr(c_maes.options.MatrixAdaptationType, name)
    modules.active = cell.method == "cma-es"
    start = {"x0": np.full(cell.dim, START), "sigma0": SIGMA0, "lambda0": cell.popsize, "budget": 2**31 - 1}
    es = c_maes.ModularCMAES(c_maes.Parameters(c_maes.Settings(cell.dim, modules, **start)))
    yield
    while es.step(fun):
        yield


def _pycma(name: str, cell: Cell, fun: Objective, seed: int) -> Iterator[None]:
    import cma
    from cma.restricted_gaussian_sampler import GaussVDSampler

    settings = {"popsize": cell.popsize, "seed": 1 + seed, "verbose": -9, "CMA_diagonal": name == "diagonal"}
    settings["CMA_diagonal_decoding"] = float(name == "dd")
    settings = GaussVDSampler.extend_cma_options(settings) if name == "vd" else settings
    es = cma.CMAEvolutionStrategy(np.full(cell.dim, START), SIGMA0, settings)
    yield
    while not es.stop():
        xs = es.ask()
        es.tell(xs, fun(xs).tolist())
        yield


def _cmaes(name: str, cell: Cell, fun: Objective, seed: int) -> Iterator[None]:
    import cmaes

    settings = {"mean": np.full(cell.dim, START), "sigma": SIGMA0, "population_size": cell.popsize}
    half, integers = cell.dim // 2, list(range(-LARGEST_INTEGER, LARGEST_INTEGER + 1))
    if name == "CMAwM":
        steps = np.arange(cell.dim) >= half
        settings |= {
            "bounds": np.where(steps, LARGEST_INTEGER, np.inf)[:, None] * [-1, 1],
            "steps": 1.0 * steps,
        }
    elif name == "CatCMAwM":
        settings |= {"x_space": [[-np.inf, np.inf]] * half, "z_space": [integers] * (cell.dim - half)}
    elif name == "DXNESIC":  # it takes `math.sqrt` of an array of one number, which NumPy 2.4 refuses
        lenient = {"sqrt": lambda x: math.sqrt(x.item() if isinstance(x, np.ndarray) else x)}
        cmaes._dxnesic.math = types.SimpleNamespace(**vars(math) | lenient)
    es = getattr(cmaes, name)(seed=seed, **settings)
    yield
    while not (cell.method not in MIXED and es.should_stop()):
        shown = told = [es.ask() for _ in range(cell.popsize)]
        if name == "CMAwM":
            shown, told = zip(*told)
        elif name == "CatCMAwM":
            shown = [np.concatenate([solution.x, solution.z]) for solution in told]
        es.tell(list(zip(told, fun(shown))))
        yield


def _crfmnes(_name: str, cell: Cell, fun: Objective, seed: int) -> Iterator[None]:
    import crfmnes

    mean, settings = np.full((cell.dim, 1), START), {"seed": seed, "use_constraint_violation": False}
    es = crfmnes.CRFMNES(cell.dim, lambda x: fun(x[:, 0]), mean, SIGMA0, cell.popsize, **settings)
    while True:
        yield
        es.one_iteration()


_PEERS: dict[str, Peer] = {
    "fcmaes": _fcmaes,
    "modcma": _modcma,
    "pycma": _pycma,
    "cmaes": _cmaes,
    "crfmnes": _crfmnes,
}


def trial(cell: Cell, seed: int, generations: int, target: float, seconds: float) -> tuple[int, float, bool]:
    """The generations made within these limits, their seconds, and whether the target was reached."""
    fun, done = Objective(cell), 0
    steps = _PEERS[cell.entrant](PEERS[cell.method][cell.entrant], cell, fun, seed)
    next(steps)  # imports and set-up are free
    began, wall = now(), time.perf_counter()
    for done, _ in enumerate(steps, 1):
        if done == generations or fun.best <= target or (done % 10 == 0 and now() - began > seconds):
            break
    own_share = 1 - fun.seconds / (time.perf_counter() - wall)
    return done, (now() - began) * own_share, bool(fun.best <= target)


def generation_cost(cell: Cell, seconds: float) -> dict[str, float]:
    """The seconds of a generation, over as many trials as fit into the time."""
    done, spent = 0, 0.0
    trial(cell, 0, 2, -np.inf, seconds)
    began = now()
    while (left := seconds - (now() - began)) > 0:
        generations, taken, _ = trial(cell, done, cell.generations, -np.inf, left)
        done, spent = done + generations, spent + taken
    return {"seconds": spent / done}
