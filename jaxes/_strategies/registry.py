"""The list of methods. A line here enrols a method in `minimize`, the command line and the tests."""

import dataclasses
import difflib
import re
import types
from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxes._core.strategy import Strategy
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.gradient.open_es import open_es
from jaxes._strategies.gradient.pgpe import pgpe
from jaxes._strategies.nes.dx_nes_ic import dx_nes_ic
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes._strategies.nes.xnes import xnes

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Entry:
    """What `jaxes.methods()` says of a method."""

    factory: Callable[..., Strategy]
    kinds: frozenset[str]  # out of "continuous", "mixed", "binary", "constrained" and "multi"
    cost: str  # of a generation of n samples in d dimensions
    source: str


_LINES: list[tuple[Callable[..., Strategy], str, str, str]] = [
    (xnes, "continuous", "O(n d^2)", "Glasmachers et al. 2010"),
    (dx_nes_ic, "continuous", "O(n d^2)", "Nomura et al. 2021"),
    (fm_nes, "continuous", "O(n d^2)", "Nomura and Ono 2021"),
    (cma_es, "continuous", "O(n d^2)", "Hansen 2016"),
    (open_es, "continuous", "O(n d)", "Salimans et al. 2017"),
    (pgpe, "continuous", "O(n d)", "Sehnke et al. 2010"),
]

_METHODS = {
    factory.__name__.replace("_", "-"): Entry(factory, frozenset(kinds.split()), cost, source)
    for factory, kinds, cost, source in _LINES
}


def methods() -> Mapping[str, Entry]:
    """Every method by name, each with its `factory`, `kinds`, `cost` per generation and `source`."""
    return types.MappingProxyType(_METHODS)


def look_up(what: str, name: str, table: Mapping[str, T]) -> T:
    """The entry for a name, whatever its case, hyphens, underscores and spaces."""

    def plain(text: str) -> str:
        return re.sub(r"[-_\s]", "", text).lower()

    known = {plain(key): key for key in table}
    if plain(name) in known:
        return table[known[plain(name)]]
    near = [known[match] for match in difflib.get_close_matches(plain(name), known, cutoff=0.5)]
    hint = f"Did you mean {' or '.join(near)}?" if near else f"Choose from {', '.join(table)}."
    raise ValueError(f"There is no {what} {name!r}. {hint}")
