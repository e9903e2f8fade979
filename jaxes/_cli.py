"""The command line."""

import argparse
import contextlib
import ctypes
import dataclasses
import importlib.metadata
import json
import math
import operator
import os
import re
import runpy
import sys
import textwrap
import time
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxes import papers, plot, problems
from jaxes._backend.memory import check_dimension
from jaxes._core import options
from jaxes._core.options import look_up
from jaxes._core.status import Status
from jaxes._core.strategy import accepts
from jaxes._drawing import matplotlib_module
from jaxes._driver.minimize import minimize
from jaxes._driver.multi import minimize_multi
from jaxes._driver.policy.auto import is_auto
from jaxes._driver.results.front import Front
from jaxes._driver.results.result import Result
from jaxes._strategies.registry import methods

_LARGEST_DIAGNOSED = 100  # dimensions; the panel keeps 512 whole states
_NEGATIVE = re.compile(r"-(\.?\d|inf)")


def _number(text: str) -> float:
    """A count, which may be written as 1e5. Whether it is whole is checked where it is used."""
    try:
        value = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 100000 or 1e5") from None
    return int(value) if value.is_integer() else value


def _bounds(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give two numbers, such as -5 5, not {text!r}") from None
    if not low <= high:
        raise argparse.ArgumentTypeError(f"give the lower bound first, not {low:g} and then {high:g}")
    return low, high


def _with_negatives_attached(argv: Sequence[str]) -> list[str]:
    """`--target -1e5` as `--target=-1e5`; argparse would take the number for an option.

    The two numbers of `--bounds` become one word.
    """
    words: list[str] = []
    for word in argv:
        is_number = bool(_NEGATIVE.match(word)) or not word.startswith("-")
        if is_number and words[-1:] == ["--bounds"]:
            words[-1] += f"={word}"
        elif is_number and words and words[-1].startswith("--bounds=") and "," not in words[-1]:
            words[-1] += f",{word}"
        elif _NEGATIVE.match(word) and words and words[-1].startswith("--") and "=" not in words[-1]:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxes", description="Evolution strategies for black-box optimisation.")
    parser.add_argument("--version", action="version", version=importlib.metadata.version("jaxes"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="minimise a built-in problem or a function of your own")
    run.set_defaults(command=_run)
    run.add_argument("method", help="a name from `jaxes list`, or auto")
    run.add_argument("problem", help="a name from `jaxes list`, or FILE.py:FUNCTION")
    run.add_argument("--dim", type=_number, help="the number of coordinates")
    run.add_argument("--trials", type=_number, default=1, help="independent runs (default: 1)")
    run.add_argument("--popsize", type=_number, help="points in a generation")
    run.add_argument("--x0", type=float, help="the start of every coordinate (default: the problem's, or 0)")
    run.add_argument("--sigma0", type=float, help="the first step size (default: the problem's, or 1)")
    run.add_argument("--bounds", type=_bounds, metavar="LOW HIGH", help="of every coordinate; inf for none")
    run.add_argument("--target", type=float, help="the value that counts as success (default: the problem's)")
    run.add_argument("--max-evals", type=_number, help="the budget of each trial")
    run.add_argument("--seed", type=int, default=0)
    run.add_argument("--workers", type=_number, help="processes that call the function; -1 for all cores")
    run.add_argument("--checkpoint", metavar="FILE", help="save the search there, and resume from it")
    run.add_argument("--json", action="store_true", help="print one JSON object, with every trial's point")
    run.add_argument("--plot", metavar="FILE", help="draw the search into a .png, .pdf or .svg file")

    reproduce = commands.add_parser("reproduce", help="measure a paper's tables and figures")
    reproduce.set_defaults(command=_reproduce)
    reproduce.add_argument("name", help="an experiment or a paper from `jaxes list`")
    reproduce.add_argument("--quick", action="store_true", help="fewer cells and trials")
    reproduce.add_argument("--trials", type=_number, help="trials for each cell (default: the paper's)")
    reproduce.add_argument("--seed", type=int, default=0)
    reproduce.add_argument("--only", metavar="TEXT", help="only the cells with this in their names")
    reproduce.add_argument("--out", metavar="DIR", help="a folder for CSV, Markdown, LaTeX and figures")
    reproduce.add_argument("--check", action="store_true", help="exit with 1 if a cell disagrees")

    commands.add_parser("list", help="show methods, problems and experiments").set_defaults(command=_list)
    return parser


@dataclasses.dataclass(frozen=True)
class _InFile:
    """A function in the user's file, or without a name its globals. A worker runs the file for itself."""

    module: types.ModuleType
    name: str | None = None

    def __call__(self, x: Any) -> Any:
        return getattr(self.module, str(self.name))(x)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.name is None:
            return runpy.run_path, (self.module.__file__, None, self.module.__name__)
        return operator.getitem, (_InFile(self.module), self.name)


def _load_function(text: str, for_workers: bool) -> Callable[..., Any]:
    """The function that FILE.py:FUNCTION names."""
    file, _, name = text.rpartition(":")
    if not file.lower().endswith(".py"):
        raise ValueError(f"Name your own objective as FILE.py:FUNCTION, not {text!r}.")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"There is no file {file}.")
    module = types.ModuleType(f"_jaxes_objective_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, str(path.parent))  # as for a script, so that it finds its neighbours
    try:
        code = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        wide = b"\0" in path.read_bytes()
        advice = " Save it as UTF-8." if wide or "utf-8" in str(error).lower() else ""
        raise ValueError(f"Python cannot read {file}: {error}.{advice}") from None
    exec(code, vars(module))
    if not callable(getattr(module, name, None)):
        raise ValueError(f"{file} has no function {name!r}.")
    return _InFile(module, name) if for_workers else getattr(module, name)


def _is_own(flags: argparse.Namespace) -> bool:
    """Whether the problem is a function of the user's."""
    return ":" in flags.problem or flags.problem.endswith(".py")


def _problem_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `minimize` that describe the problem."""
    dim = options.whole("--dim", flags.dim)
    check_dimension(dim or 1)
    if _is_own(flags):
        arguments: dict[str, Any] = {"fun": _load_function(flags.problem, flags.workers is not None)}
        if dim is None:
            raise ValueError("Your own objective needs --dim, the number of its coordinates.")
        low, high = flags.bounds or (-math.inf, math.inf)
        arguments["x0"] = np.full(dim, low / 2 + high / 2 if high - low < math.inf else np.clip(0, low, high))
    else:
        problem = problems.get(flags.problem, dim)
        several = {"objectives": problem.objectives} if problem.objectives > 1 else {}
        arguments, dim = problem.arguments | {"dtype": np.float64} | several, problem.dim
    given = {
        "x0": None if flags.x0 is None else np.full(dim, flags.x0),
        "sigma0": flags.sigma0,
        "bounds": flags.bounds,
        "target": flags.target,
    }
    return arguments | {name: value for name, value in given.items() if value is not None}


def _method(name: str, popsize: int | None) -> Any:
    if is_auto(name):
        if popsize is not None:
            raise ValueError("auto chooses its own population; name a method to set --popsize.")
        return name
    factory = look_up("method", name, methods()).factory
    if popsize is not None and not accepts(factory(), "popsize"):
        raise ValueError(f"{name} has no population; leave --popsize out.")
    return factory() if popsize is None else factory(popsize=popsize)


def _by_trial(result: Result | Front, name: str) -> list[Any]:
    """A field of the result in Python's numbers and lists, with an entry for each trial.

    That of a front is a list, with an entry for each nondominated point.
    """

    def at(*index: Any) -> Any:
        index = index if np.ndim(result.nfev) else index[1:]
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index].tolist(), getattr(result, name))

    if isinstance(result, Result):
        return [at(trial) for trial in range(np.size(result.nfev))]
    fronts = enumerate(np.atleast_2d(result.nondominated))
    return [[at(trial, int(row)) for row in np.flatnonzero(kept)] for trial, kept in fronts]


def _best_trial(result: Result) -> int:
    return int(np.lexsort(np.atleast_1d(result.fun, result.violation))[0])


def _figures(result: Result | Front) -> dict[str, Any]:
    points, values = _by_trial(result, "x"), _by_trial(result, "fun")
    if isinstance(result, Front):  # it has no target to succeed at
        counts = {"trials": len(values), "successes": None, "mean_evals": result.nfev.mean()}
        return counts | {"fronts": values, "points": points}
    figures = {
        f"{name}_evals" if name in ("mean", "std", "median", "iqr") else name: value
        for name, value in dataclasses.asdict(result.summary()).items()
    }
    best, each = _best_trial(result), {"values": values, "points": points}
    return figures | {
        "best": values[best],
        "x": points[best],
        **each,
        "feasible": _by_trial(result, "feasible"),
    }


def _as_json(result: Result | Front, seconds: float) -> str:
    figures = _figures(result) | {"generations": int(np.sum(result.nit)), "seconds": seconds}
    finite = jax.tree.map(lambda v: None if isinstance(v, float) and not math.isfinite(v) else v, figures)
    statuses = {Status(code).name: int(n) for code, n in zip(*np.unique(result.status, return_counts=True))}
    return json.dumps({"method": result.method, **finite, "statuses": statuses})


def _as_text(result: Result | Front, every_trial: bool) -> str:
    """The overview, and below it the points in full: of every trial, or of the best or first."""
    points, values = _by_trial(result, "x"), _by_trial(result, "fun")
    first = 0 if isinstance(result, Front) else _best_trial(result)
    others = [trial for trial in range(len(points)) if trial != first and every_trial]
    lines = [str(result)]
    for trial in (first, *others):
        best = " (the best)" if isinstance(result, Result) and trial == first else ""
        lines.append(f"\ntrial {trial}{best}" if len(points) > 1 else "")
        found = values[trial], points[trial]
        for fun, x in zip(*found) if isinstance(result, Front) else [found]:
            lines += [f"fun = {fun}", f"x = {x}"]
    return "\n".join(lines)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Divert all that is printed, by child processes and compiled code too."""

    def flush() -> None:
        for stream in (sys.stdout, sys.__stdout__):
            print(end="", file=stream, flush=True)
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)

    flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
            jax.effects_barrier()
    finally:
        flush()
        os.dup2(stdout, 1)
        os.close(stdout)


def _blank_figure(path: Path) -> Any:
    """A figure that can be saved there. That is checked before the search."""
    figure = matplotlib_module("figure").Figure(figsize=(9, 5.5), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot needs a file that ends in .png, .pdf or .svg, not {path.name!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent} for --plot.")
    return figure


def _history(flags: argparse.Namespace) -> Any:
    """What `--plot` needs."""
    alone = flags.trials == 1 and (flags.dim or 0) <= _LARGEST_DIAGNOSED
    return plot.record if alone else True


def _draw(figure: Any, result: Result | Front) -> None:
    if isinstance(result, Front):
        plot.front(result, figure.subplots())
    elif "state" in (result.history or ()):
        plot.diagnostics(result, list(figure.subplot_mosaic("AAABBB;CCDDEE").values()))
    else:
        plot.convergence(result, figure.subplots())


def _search(flags: argparse.Namespace) -> Result | Front:
    checkpoint = flags.checkpoint and Path(flags.checkpoint).expanduser().absolute()  # before any chdir
    method, arguments = _method(flags.method, flags.popsize), _problem_arguments(flags)
    several = "objectives" in arguments or (not is_auto(method) and accepts(method, "objectives"))
    if several and "target" in arguments:
        raise ValueError("A search for several objectives has no target, and needs a problem that has them.")
    if flags.plot is not None and not several:
        arguments["history"] = _history(flags)
    search: Callable[..., Result | Front] = minimize_multi if several else minimize
    return search(
        **arguments,
        method=method,
        trials=None if flags.trials == 1 else flags.trials,
        seed=flags.seed,
        max_evals=flags.max_evals,
        workers=flags.workers,
        checkpoint=checkpoint,
    )


def _run(flags: argparse.Namespace) -> int:
    began = time.perf_counter()

    def show(result: Result | Front) -> None:
        seconds = time.perf_counter() - began
        print(_as_json(result, seconds) if flags.json else _as_text(result, _is_own(flags)), flush=True)

    figure = None if flags.plot is None else _blank_figure(Path(flags.plot).expanduser())
    path = figure and Path(flags.plot).expanduser().absolute()  # the user's file may change folder
    try:
        with _stdout_to_stderr() if flags.json else contextlib.nullcontext():
            result = _search(flags)
    except Exception as error:
        if hasattr(error, "jaxes_result"):
            show(error.jaxes_result)
        raise
    show(result)
    if figure:
        _draw(figure, result)
        figure.savefig(path)
    return 130 if np.any(result.status == Status.INTERRUPTED) else 0


def _reproduce(flags: argparse.Namespace) -> int:
    settings = {name: getattr(flags, name) for name in ("quick", "trials", "seed", "only", "out")}
    reports = papers.reproduce(flags.name, **settings, verbose=True)
    print(f"\n{reports!r}")
    disagreeing = ", ".join(report.name for report in reports if not report.agrees)
    print(f"Disagrees with the paper: {disagreeing}." if disagreeing else "Nothing disagrees with the paper.")
    if flags.quick:
        print("The quick form has few trials, so it shows only large differences.")
    return int(flags.check and not reports.agrees)


def _list(_flags: argparse.Namespace) -> int:
    print("Methods")
    for name, entry in methods().items():
        print(f"  {name:<26}{', '.join(sorted(entry.kinds)):<26}{entry.cost:<20}{entry.source}")
    print("\nProblems")
    print(
        textwrap.fill(
            ", ".join(problems.names()),
            100,
            initial_indent="  ",
            subsequent_indent="  ",
            break_on_hyphens=False,
        )
    )
    print("\nExperiments")
    for name, title in papers.experiments().items():
        print(f"  {name:<26}{title}")
    return 0


def _raised_in_users_code(error: BaseException) -> bool:
    names = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    files = (module.__file__ for name, module in sys.modules.items() if name.startswith("_jaxes_objective_"))
    in_worker = any(f'File "{file}"' in str(error.__cause__) for file in files)  # its traceback is text
    return in_worker or any(name.startswith("_jaxes_objective_") for name in names)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A slip gets one sentence; only a bug in the user's own file gets its traceback."""
    flags = _parser().parse_args(_with_negatives_attached(sys.argv[1:] if argv is None else argv))
    try:
        return int(flags.command(flags))
    except KeyboardInterrupt:
        print("jaxes: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if _raised_in_users_code(error):
            raise
        print(f"jaxes: {error}", file=sys.stderr)
        return 2
