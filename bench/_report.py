"""Tables in Markdown, and the figure."""

import importlib.metadata
import math
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from bench._clock import CORES, CPU_TIME
from bench._targets import Line

HEADER = "Work", "jaxes", "Against", "Its time", "Ratio", "Over all rounds", "Aim"
_PACKAGES = "jax", "evosax", "fcmaes", "modcma", "cma", "cmaes", "crfmnes"


def number(value: Any) -> str:
    """A float to three digits, and anything else as it prints."""
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    if not math.isfinite(seconds):
        return "not reached" if seconds > 0 else ""
    unit, scale = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1.0)
    return f"{number(seconds * scale)} {unit}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(map(number, row))} |" for row in (header, ["---"] * len(header), *rows))


def cells_of(line: Line, ratios: Sequence[float]) -> list[Any]:
    """A line under `HEADER`, with its ratios in all rounds."""
    extremes = f"{number(min(ratios))} to {number(max(ratios))}" if len(ratios) > 1 else ""
    aim = "" if line.aim is None else f"at most {line.aim:g}" if line.at_most else f"{line.aim:g}"
    verdict = aim if line.met else f"{aim}: **missed**"
    return [line.work, duration(line.ours), line.other, duration(line.theirs), line.ratio, extremes, verdict]


def setting() -> str:
    """A sentence on the hardware, the clock and the versions."""
    import jax

    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    processor = (name[1] if name else platform.machine()) + (" with AVX-512" if "avx512f" in info else "")
    device = "" if jax.default_backend() == "cpu" else f" and {jax.devices()[0].device_kind}"
    versions = ", ".join(f"{package} {importlib.metadata.version(package)}" for package in _PACKAGES)
    cores = "one core" if CORES == 1 else f"{CORES} cores"
    return (
        f"{'CPU' if CPU_TIME in os.environ else 'Wall'} time on {cores} of {processor}{device}; {versions}."
    )


def replace_section(page: Path, name: str, text: str) -> None:
    """Put `text` between the comments `<!-- name -->` and `<!-- end of name -->` of a page."""
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    before, found, rest = page.read_text().partition(start)
    if not found or end not in rest:
        raise SystemExit(f"{page} has no section between {start.strip()} and {end}.")
    page.write_text(f"{before}{start}{text.strip()}\n{rest[rest.index(end) :]}")


def draw(bars: Sequence[tuple[str, float, float | None]], label: str, path: Path) -> None:
    """A bar for each (name, ratio, aim), with a mark at the aim."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1 + 0.25 * len(bars)), layout="constrained")
    axes = figure.subplots()
    names, ratios, aims = zip(*bars)
    colours = ["tab:blue" if ratio >= (aim or 0) else "tab:orange" for ratio, aim in zip(ratios, aims)]
    axes.barh(range(len(bars)), ratios, color=colours)
    for row, (ratio, aim) in enumerate(zip(ratios, aims)):
        axes.text(1.06 * max(ratio, aim or 0), row, number(ratio), va="center")
    if any(aims):
        axes.plot([aim or math.nan for aim in aims], range(len(bars)), "k|", markersize=12, label="aim")
        axes.legend(loc="lower right")
    axes.set(xscale="log", xlabel=label, yticks=range(len(bars)), yticklabels=names, ylim=(len(bars), -1))
    axes.set_xlim(min(0.7, 0.7 * min(ratios)), 1.6 * max(ratios))
    figure.savefig(path, dpi=100)
