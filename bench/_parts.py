"""The table and the figure of the aims, and those of the grid."""

import argparse
from collections.abc import Collection

from bench import _grid, _report
from bench._cells import PEERS
from bench._results import Failed, Results
from bench._targets import ROWS

_LABEL = "times as fast as the other"


def _chosen(flags: argparse.Namespace, names: Collection[str]) -> list[str]:
    if unknown := set(flags.only or ()) - set(names):
        raise SystemExit(f"There is no {', '.join(sorted(unknown))}; choose from {', '.join(names)}.")
    return [name for name in names if name in (flags.only or names)]


def aims(results: Results, flags: argparse.Namespace) -> str:
    """A line for each aim. A row that cannot be measured says why."""
    if flags.only and flags.into:
        raise SystemExit("--into writes the whole table. Measure with --only, then run again without it.")
    rows, bars = [], []
    for name in _chosen(flags, ROWS):
        try:
            for line in ROWS[name](results):
                rows.append(_report.cells_of(line))
                if not line.at_most:
                    work = line.work.replace("`", "").partition(" (")[0]
                    bars.append((f"{work} / {line.other.partition(',')[0]}", line.ratio, line.aim))
        except Failed as failure:
            rows.append([f"`{name}`", "", f"not measured: {failure}", "", "", ""])
    if bars:
        _report.draw(
            bars, _LABEL, flags.into.parent / "figures/speed.png" if flags.into else flags.out / "aims.png"
        )
    return _report.table(_report.HEADER, rows)


def grid(results: Results, flags: argparse.Namespace) -> str:
    """A line for each cell. The figure has each method against its fastest peer, at the most trials."""
    dims, trials = flags.dims or _grid.DIMS + _grid.LONG_DIMS, flags.trials or _grid.TRIALS
    rows, costs = [], {}
    for number, cell in _grid.cells(_chosen(flags, PEERS), dims, trials):
        names = [f"`{cell.method}`", f"{cell.dim:,}", f"{number:,}", cell.dtype, cell.entrant]
        try:
            *seconds, memory = _grid.figures(results, cell)
        except Failed as failure:
            rows.append([*names, f"fails: {failure}", "", "", ""])
            continue
        rows.append([*names, *map(_report.duration, seconds), memory / 1e9])
        if cell.dtype == "float64" and cell.entrant != "floor":
            costs.setdefault((cell.method, cell.dim), {}).setdefault(number, {})[cell.entrant] = seconds[0]
    bars = []
    for (method, dim), by_trials in costs.items():
        peers = by_trials[max(by_trials)]
        if (ours := peers.pop("jaxes", None)) and peers:
            best = min(peers, key=peers.get)
            bars.append((f"{method}, d = {dim:,} / {best}", peers[best] / ours, None))
    if bars:
        _report.draw(bars, _LABEL, flags.out / "grid.png")
    return _report.table(_grid.HEADER, rows)
