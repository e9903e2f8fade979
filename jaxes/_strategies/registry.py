"""The list of methods. A line here enrols a method in `minimize`, the command line and the tests."""

import dataclasses
import importlib
import types
from collections.abc import Callable, Mapping

from jaxes._core.strategy import Strategy


@dataclasses.dataclass(frozen=True)
class Entry:
    """What `jaxes.methods()` says of a method."""

    factory: Callable[..., Strategy]
    kinds: frozenset[str]  # out of "continuous", "mixed", "binary", "constrained" and "multi"
    cost: str  # of a generation of n samples in d dimensions
    source: str


# The module, whose factory has the same name; the kinds; the cost; the source.
_LINES = [
    ("nes.xnes", "continuous", "O(n d^2)", "Glasmachers et al. 2010"),
    ("nes.snes", "continuous", "O(n d)", "Schaul et al. 2011"),
    ("nes.dx_nes_ic", "continuous", "O(n d^2)", "Nomura et al. 2021"),
    ("nes.fm_nes", "continuous", "O(n d^2)", "Nomura and Ono 2021"),
    ("nes.cr_fm_nes", "continuous", "O(n d)", "Nomura and Ono 2022"),
    ("cma.cma_es", "continuous", "O(n d^2)", "Hansen 2016"),
    ("cma.sep_cma_es", "continuous", "O(n d)", "Ros and Hansen 2008"),
    ("cma.vd_cma", "continuous", "O(n d)", "Akimoto et al. 2014"),
    ("cma.dd_cma_es", "continuous", "O(n d^2)", "Akimoto and Hansen 2020"),
    ("cma.cholesky_cma_es", "continuous", "O(n d^2)", "Beyer 2020"),
    ("cma.one_plus_one_cma_es", "continuous", "O(d^2)", "Arnold and Hansen 2010"),
    ("prior.rank_mu_cma_es", "continuous", "O(n d^2)", "Hamano et al. 2024"),
    ("prior.map_igo", "continuous", "O(n d^2 + d^3)", "Hamano et al. 2024"),
    ("prior.map_cma", "continuous", "O(n d^2)", "Hamano et al. 2024"),
    ("prior.pbil", "binary", "O(n d)", "Baluja 1994"),
    ("ma.sa_es", "continuous", "O(n d)", "Beyer 2020"),
    ("ma.sa_ma_es", "continuous", "O(n d^2)", "Beyer 2020"),
    ("ma.cmsa_es", "continuous", "O(n d^2)", "Beyer 2020"),
    ("ma.ma_es", "continuous", "O(n d^2)", "Beyer and Sendhoff 2017"),
    ("ma.lm_ma_es", "continuous", "O(n d log d)", "Loshchilov et al. 2018"),
    ("mixed.cma_es_margin", "mixed", "O(n d^2)", "Hamano et al. 2022"),
    ("mixed.cma_es_im", "mixed", "O(n d^2)", "Hansen 2011"),
    ("mixed.cat_cma_margin", "mixed", "O(n d^2)", "Hamano et al. 2025"),
    ("multi.mo_cma_es", "multi mixed", "O(n d^2 + n^2)", "Voss et al. 2010, Hamano et al. 2022"),
    ("multi.nsga2", "multi mixed", "O(n d + n^2)", "Deb et al. 2002"),
    ("constrained.eps_mag_es", "constrained", "O(d^3)", "Hellwig and Beyer 2018"),
    ("constrained.active_ma_es", "constrained", "O((n + m) d^2)", "Spettel and Beyer 2019"),
    ("constrained.repair_ma_es", "constrained", "O(d^3 + n m^2 d)", "Spettel and Beyer 2020"),
    ("constrained.constrained_one_plus_one", "constrained", "O(m d (d + m))", "Arnold and Hansen 2012"),
    ("gradient.open_es", "continuous", "O(n d)", "Salimans et al. 2017"),
    ("gradient.pgpe", "continuous", "O(n d)", "Sehnke et al. 2010"),
]


def _entry(module: str, kinds: str, cost: str, source: str) -> Entry:
    factory = getattr(importlib.import_module(f"jaxes._strategies.{module}"), module.rpartition(".")[2])
    return Entry(factory, frozenset(kinds.split()), cost, source)


_METHODS = {entry.factory.__name__.replace("_", "-"): entry for entry in (_entry(*line) for line in _LINES)}


def methods() -> Mapping[str, Entry]:
    """Every method by name, each with its `factory`, `kinds`, `cost` per generation and `source`."""
    return types.MappingProxyType(_METHODS)
