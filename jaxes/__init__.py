"""Evolution strategies for black-box optimisation, in JAX. Everything minimises."""

from jaxes import papers, problems
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._core.variables import Binary, Categorical, Integer, Ordinal, Real
from jaxes._driver.front import Front
from jaxes._driver.gradient import value_and_grad
from jaxes._driver.minimize import minimize
from jaxes._driver.multi import minimize_multi
from jaxes._driver.result import Result
from jaxes._driver.run import run
from jaxes._driver.saving import load, save
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.constrained.active_ma_es import active_ma_es
from jaxes._strategies.constrained.constrained_one_plus_one import constrained_one_plus_one
from jaxes._strategies.constrained.eps_mag_es import eps_mag_es
from jaxes._strategies.constrained.repair_ma_es import repair_ma_es
from jaxes._strategies.gradient.open_es import open_es
from jaxes._strategies.gradient.pgpe import pgpe
from jaxes._strategies.mixed.cat_cma_margin import cat_cma_margin
from jaxes._strategies.mixed.cma_es_im import cma_es_im
from jaxes._strategies.mixed.cma_es_margin import cma_es_margin
from jaxes._strategies.multi.mo_cma_es import mo_cma_es
from jaxes._strategies.multi.nsga2 import nsga2
from jaxes._strategies.nes.dx_nes_ic import dx_nes_ic
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes._strategies.nes.xnes import xnes
from jaxes._strategies.registry import methods
from jaxes._wrappers.bounds import with_bounds
from jaxes._wrappers.constraints import with_constraints
from jaxes._wrappers.resampling import with_resampling

__all__ = [
    "Binary",
    "Categorical",
    "Front",
    "Integer",
    "Ordinal",
    "Real",
    "Result",
    "Status",
    "Stop",
    "Strategy",
    "active_ma_es",
    "cat_cma_margin",
    "cma_es",
    "cma_es_im",
    "cma_es_margin",
    "constrained_one_plus_one",
    "dx_nes_ic",
    "eps_mag_es",
    "fm_nes",
    "load",
    "methods",
    "minimize",
    "minimize_multi",
    "mo_cma_es",
    "nsga2",
    "open_es",
    "papers",
    "pgpe",
    "problems",
    "repair_ma_es",
    "run",
    "save",
    "value_and_grad",
    "with_bounds",
    "with_constraints",
    "with_resampling",
    "xnes",
]
