"""Evolution strategies for black-box optimisation, in JAX. Everything minimises."""

from jaxes import papers, problems
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._driver.gradient import value_and_grad
from jaxes._driver.minimize import minimize
from jaxes._driver.result import Result
from jaxes._driver.run import run
from jaxes._driver.saving import load, save
from jaxes._strategies.cma.cholesky_cma_es import cholesky_cma_es
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.cma.one_plus_one_cma_es import one_plus_one_cma_es
from jaxes._strategies.cma.sep_cma_es import sep_cma_es
from jaxes._strategies.cma.vd_cma import vd_cma
from jaxes._strategies.gradient.open_es import open_es
from jaxes._strategies.gradient.pgpe import pgpe
from jaxes._strategies.ma.cmsa_es import cmsa_es
from jaxes._strategies.ma.lm_ma_es import lm_ma_es
from jaxes._strategies.ma.ma_es import ma_es
from jaxes._strategies.ma.sa_es import sa_es
from jaxes._strategies.ma.sa_ma_es import sa_ma_es
from jaxes._strategies.nes.cr_fm_nes import cr_fm_nes
from jaxes._strategies.nes.dx_nes_ic import dx_nes_ic
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes._strategies.nes.snes import snes
from jaxes._strategies.nes.xnes import xnes
from jaxes._strategies.prior.map_cma import map_cma
from jaxes._strategies.prior.map_igo import map_igo
from jaxes._strategies.prior.pbil import pbil
from jaxes._strategies.prior.rank_mu_cma_es import rank_mu_cma_es
from jaxes._strategies.registry import methods
from jaxes._wrappers.bounds import with_bounds
from jaxes._wrappers.resampling import with_resampling

__all__ = [
    "Result",
    "Status",
    "Stop",
    "Strategy",
    "cholesky_cma_es",
    "cma_es",
    "cmsa_es",
    "cr_fm_nes",
    "dx_nes_ic",
    "fm_nes",
    "lm_ma_es",
    "load",
    "ma_es",
    "map_cma",
    "map_igo",
    "methods",
    "minimize",
    "one_plus_one_cma_es",
    "open_es",
    "papers",
    "pbil",
    "pgpe",
    "problems",
    "rank_mu_cma_es",
    "run",
    "sa_es",
    "sa_ma_es",
    "save",
    "sep_cma_es",
    "snes",
    "value_and_grad",
    "vd_cma",
    "with_bounds",
    "with_resampling",
    "xnes",
]
