"""The list of methods. A line here enrols a method in `minimize`, the command line and the tests."""

import dataclasses
import types
from collections.abc import Callable, Mapping

from jaxes._core.strategy import Strategy
from jaxes._strategies.classic.de import de
from jaxes._strategies.classic.ga import ga
from jaxes._strategies.classic.l_shade import l_shade
from jaxes._strategies.classic.pso import pso
from jaxes._strategies.cma.cholesky_cma_es import cholesky_cma_es
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.cma.dd_cma_es import dd_cma_es
from jaxes._strategies.cma.lq_cma_es import lq_cma_es
from jaxes._strategies.cma.one_plus_one_cma_es import one_plus_one_cma_es
from jaxes._strategies.cma.sep_cma_es import sep_cma_es
from jaxes._strategies.cma.vd_cma import vd_cma
from jaxes._strategies.constrained.active_ma_es import active_ma_es
from jaxes._strategies.constrained.constrained_one_plus_one import constrained_one_plus_one
from jaxes._strategies.constrained.eps_mag_es import eps_mag_es
from jaxes._strategies.constrained.repair_ma_es import repair_ma_es
from jaxes._strategies.control.ars import ars
from jaxes._strategies.control.cem import cem
from jaxes._strategies.control.mppi import mppi
from jaxes._strategies.gradient.open_es import open_es
from jaxes._strategies.gradient.pgpe import pgpe
from jaxes._strategies.ma.cmsa_es import cmsa_es
from jaxes._strategies.ma.lm_ma_es import lm_ma_es
from jaxes._strategies.ma.ma_es import ma_es
from jaxes._strategies.ma.sa_es import sa_es
from jaxes._strategies.ma.sa_ma_es import sa_ma_es
from jaxes._strategies.mixed.cat_cma_margin import cat_cma_margin
from jaxes._strategies.mixed.cma_es_im import cma_es_im
from jaxes._strategies.mixed.cma_es_margin import cma_es_margin
from jaxes._strategies.multi.mo_cma_es import mo_cma_es
from jaxes._strategies.multi.mo_hybrid import mo_hybrid
from jaxes._strategies.multi.nsga2 import nsga2
from jaxes._strategies.multi.nsga3 import nsga3
from jaxes._strategies.nes.cr_fm_nes import cr_fm_nes
from jaxes._strategies.nes.dx_nes_ic import dx_nes_ic
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes._strategies.nes.snes import snes
from jaxes._strategies.nes.xnes import xnes
from jaxes._strategies.prior.map_cma import map_cma
from jaxes._strategies.prior.map_igo import map_igo
from jaxes._strategies.prior.pbil import pbil
from jaxes._strategies.prior.rank_mu_cma_es import rank_mu_cma_es


@dataclasses.dataclass(frozen=True)
class Entry:
    """What `jaxes.methods()` says of a method."""

    factory: Callable[..., Strategy]
    kinds: frozenset[str]  # out of "continuous", "mixed", "binary", "constrained" and "multi"
    cost: str  # of a generation of n samples in d dimensions
    source: str


# The factory, the kinds, the cost and the source.
_LINES: list[tuple[Callable[..., Strategy], str, str, str]] = [
    (xnes, "continuous", "O(n d^2)", "Glasmachers et al. 2010"),
    (snes, "continuous", "O(n d)", "Schaul et al. 2011"),
    (dx_nes_ic, "continuous", "O(n d^2)", "Nomura et al. 2021"),
    (fm_nes, "continuous", "O(n d^2)", "Nomura and Ono 2021"),
    (cr_fm_nes, "continuous", "O(n d)", "Nomura and Ono 2022"),
    (cma_es, "continuous", "O(n d^2)", "Hansen 2016"),
    (sep_cma_es, "continuous", "O(n d)", "Ros and Hansen 2008"),
    (vd_cma, "continuous", "O(n d)", "Akimoto et al. 2014"),
    (dd_cma_es, "continuous", "O(n d^2)", "Akimoto and Hansen 2020"),
    (cholesky_cma_es, "continuous", "O(n d^2)", "Beyer 2020"),
    (one_plus_one_cma_es, "continuous", "O(d^2)", "Arnold and Hansen 2010"),
    (lq_cma_es, "continuous", "O(d^6)", "Hansen 2019"),
    (rank_mu_cma_es, "continuous", "O(n d^2)", "Hamano et al. 2024"),
    (map_igo, "continuous", "O(n d^2 + d^3)", "Hamano et al. 2024"),
    (map_cma, "continuous", "O(n d^2)", "Hamano et al. 2024"),
    (pbil, "binary", "O(n d)", "Baluja 1994"),
    (sa_es, "continuous", "O(n d)", "Beyer 2020"),
    (sa_ma_es, "continuous", "O(n d^2)", "Beyer 2020"),
    (cmsa_es, "continuous", "O(n d^2)", "Beyer 2020"),
    (ma_es, "continuous", "O(n d^2)", "Beyer and Sendhoff 2017"),
    (lm_ma_es, "continuous", "O(n d log d)", "Loshchilov et al. 2018"),
    (cma_es_margin, "mixed", "O(n d^2)", "Hamano et al. 2022"),
    (cma_es_im, "mixed", "O(n d^2)", "Hansen 2011"),
    (cat_cma_margin, "mixed", "O(n d^2)", "Hamano et al. 2025"),
    (mo_cma_es, "multi mixed", "O(n d^2 + n^2)", "Voss et al. 2010, Hamano et al. 2022"),
    (nsga2, "multi mixed", "O(n d + n^2)", "Deb et al. 2002"),
    (nsga3, "multi mixed", "O(n d + n^2)", "Deb and Jain 2014"),
    (mo_hybrid, "multi mixed", "O(n d^2 + n a^2)", "after Beume et al. 2007, Hansen 2016"),
    (eps_mag_es, "constrained", "O(d^3)", "Hellwig and Beyer 2018"),
    (active_ma_es, "constrained", "O((n + m) d^2)", "Spettel and Beyer 2019"),
    (repair_ma_es, "constrained", "O(d^3 + n m^2 d)", "Spettel and Beyer 2020"),
    (constrained_one_plus_one, "constrained", "O(m d (d + m))", "Arnold and Hansen 2012"),
    (open_es, "continuous", "O(n d)", "Salimans et al. 2017"),
    (pgpe, "continuous", "O(n d)", "Sehnke et al. 2010"),
    (ars, "continuous", "O(n d)", "Mania et al. 2018"),
    (cem, "continuous", "O(n d)", "Rubinstein 1999, Pinneri et al. 2020"),
    (mppi, "continuous", "O(n d)", "Williams et al. 2017"),
    (de, "continuous", "O(n d)", "Storn and Price 1997"),
    (l_shade, "continuous", "O(n d)", "Tanabe and Fukunaga 2014"),
    (pso, "continuous", "O(n d)", "Clerc and Kennedy 2002"),
    (ga, "continuous", "O(n d)", "Eshelman and Schaffer 1993"),
]


_METHODS = {
    factory.__name__.replace("_", "-"): Entry(factory, frozenset(kinds.split()), cost, source)
    for factory, kinds, cost, source in _LINES
}


def methods() -> Mapping[str, Entry]:
    """Every method by name, each with its `factory`, `kinds`, `cost` per generation and `source`."""
    return types.MappingProxyType(_METHODS)
