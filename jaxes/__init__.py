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
from jaxes._strategies.cma.cma_es import cma_es
from jaxes._strategies.gradient.open_es import open_es
from jaxes._strategies.gradient.pgpe import pgpe
from jaxes._strategies.nes.dx_nes_ic import dx_nes_ic
from jaxes._strategies.nes.fm_nes import fm_nes
from jaxes._strategies.nes.xnes import xnes
from jaxes._strategies.registry import methods
from jaxes._wrappers.bounds import with_bounds
from jaxes._wrappers.resampling import with_resampling

__all__ = [
    "Result",
    "Status",
    "Stop",
    "Strategy",
    "cma_es",
    "dx_nes_ic",
    "fm_nes",
    "load",
    "methods",
    "minimize",
    "open_es",
    "papers",
    "pgpe",
    "problems",
    "run",
    "save",
    "value_and_grad",
    "with_bounds",
    "with_resampling",
    "xnes",
]
