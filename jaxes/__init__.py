"""Evolution strategies for black-box optimisation, in JAX."""

from jaxes import extend, papers, plot, problems
from jaxes._core.per_trial import per_trial
from jaxes._core.status import Status
from jaxes._core.stop import Stop
from jaxes._core.strategy import Strategy
from jaxes._core.variables import Binary, Categorical, Integer, Ordinal, Real
from jaxes._driver.compare import compare
from jaxes._driver.minimize import minimize
from jaxes._driver.multi import minimize_multi
from jaxes._driver.optimizer import Optimizer
from jaxes._driver.restarts import with_restarts
from jaxes._driver.results.front import Front
from jaxes._driver.results.result import Result
from jaxes._driver.results.study import Study
from jaxes._driver.run import run
from jaxes._driver.storage.states import load, save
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
from jaxes._strategies.control.shift import shift_plan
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
from jaxes._strategies.registry import methods
from jaxes._tools.gradient import value_and_grad
from jaxes._tools.optuna_sampler import optuna_sampler
from jaxes._tools.scipy_method import scipy_method
from jaxes._tools.warm_start import warm_start
from jaxes._wrappers.bounds import with_bounds
from jaxes._wrappers.constraints import with_constraints
from jaxes._wrappers.resampling import with_resampling
from jaxes._wrappers.spread_limits import with_spread_limits

__all__ = [
    "Binary",
    "Categorical",
    "Front",
    "Integer",
    "Optimizer",
    "Ordinal",
    "Real",
    "Result",
    "Status",
    "Stop",
    "Strategy",
    "Study",
    "active_ma_es",
    "ars",
    "cat_cma_margin",
    "cem",
    "cholesky_cma_es",
    "cma_es",
    "cma_es_im",
    "cma_es_margin",
    "cmsa_es",
    "compare",
    "constrained_one_plus_one",
    "cr_fm_nes",
    "dd_cma_es",
    "de",
    "dx_nes_ic",
    "eps_mag_es",
    "extend",
    "fm_nes",
    "ga",
    "l_shade",
    "lm_ma_es",
    "load",
    "lq_cma_es",
    "ma_es",
    "map_cma",
    "map_igo",
    "methods",
    "minimize",
    "minimize_multi",
    "mo_cma_es",
    "mo_hybrid",
    "mppi",
    "nsga2",
    "nsga3",
    "one_plus_one_cma_es",
    "open_es",
    "optuna_sampler",
    "papers",
    "pbil",
    "per_trial",
    "pgpe",
    "plot",
    "problems",
    "pso",
    "rank_mu_cma_es",
    "repair_ma_es",
    "run",
    "sa_es",
    "sa_ma_es",
    "save",
    "scipy_method",
    "sep_cma_es",
    "shift_plan",
    "snes",
    "value_and_grad",
    "vd_cma",
    "warm_start",
    "with_bounds",
    "with_constraints",
    "with_resampling",
    "with_restarts",
    "with_spread_limits",
    "xnes",
]
