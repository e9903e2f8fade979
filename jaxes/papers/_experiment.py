"""What an experiment of a paper is, and when a measurement agrees with the paper."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxes._driver.results.result import Result

# Numbers and strings, which tables show, and lists, which only figures use. It must survive JSON.
Figures = dict[str, Any]


class Row(NamedTuple):
    """A measured cell."""

    name: str
    measured: Figures
    published: Figures
    agrees: bool | None  # None where there is nothing to compare with


def counts(result: Result) -> Figures:
    """The figures of a cell that counts evaluations."""
    summary = result.summary()
    found = {"mean_evals": summary.mean, "sd_evals": summary.std} if summary.successes else {}
    return {"successes": summary.successes, "trials": summary.trials, **found}


def successes_agree(measured: Figures, published: Figures) -> bool:
    """Fisher's exact test on the numbers of successes, at p = 0.001."""
    from scipy.stats import fisher_exact

    table = [[cell["successes"], cell["trials"] - cell["successes"]] for cell in (measured, published)]
    return bool(fisher_exact(table).pvalue >= 0.001)


def near(measured: float, published: float, standard_error: float) -> bool:
    """Within 5%, or three standard errors of the difference."""
    return abs(measured - published) <= max(0.05 * published, 3 * standard_error)


def counts_agree(measured: Figures, published: Figures) -> bool:
    """The rule for `counts`. Where a paper gives no standard deviation, the measured one stands in."""
    if not (measured["successes"] and published["successes"]):
        return successes_agree(measured, published)
    variance = sum((measured | cell)["sd_evals"] ** 2 / cell["successes"] for cell in (measured, published))
    close = near(measured["mean_evals"], published["mean_evals"], math.sqrt(variance))
    return close and successes_agree(measured, published)


@dataclasses.dataclass(frozen=True)
class Cell:
    """One measurement: the unit that is run, saved and compared."""

    name: str
    measure: Callable[[int, int], Figures]  # of the number of trials and the seed
    trials: int
    published: Figures = dataclasses.field(default_factory=dict)
    agrees: Callable[[Figures, Figures], bool] | None = counts_agree  # asked if anything is published


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A table or figure of a paper."""

    name: str  # "paper/part"
    title: str
    cells: Callable[[bool], Sequence[Cell]]  # of `quick`; a quick form ends within about two minutes
    draw: Callable[[Any, Sequence[Row]], None] | None = None  # into an empty matplotlib figure
    # What the paper says in words, and whether the rows bear it out. Rows may be missing, after `only`.
    claims: Callable[[Sequence[Row]], dict[str, bool]] | None = None
