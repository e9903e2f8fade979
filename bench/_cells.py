"""What can be measured: an entrant that runs a method on the ellipsoid, at some size and precision."""

import math
from typing import NamedTuple

import numpy as np

START, SIGMA0 = 3.0, 1.0
LARGEST_INTEGER = 10

# For each method of jaxes, the name that each peer has for it.
PEERS: dict[str, dict[str, str]] = {
    "cma-es": {"evosax": "CMA_ES", "fcmaes": "ACMA", "modcma": "COVARIANCE", "pycma": "full", "cmaes": "CMA"},
    "cr-fm-nes": {"evosax": "CR_FM_NES", "fcmaes": "CRFMNES", "crfmnes": "CRFMNES"},
    "sep-cma-es": {"evosax": "Sep_CMA_ES", "modcma": "SEPARABLE", "pycma": "diagonal", "cmaes": "SepCMA"},
    "dd-cma-es": {"pycma": "dd"},
    "lm-ma-es": {"evosax": "LM_MA_ES"},
    "ma-es": {"evosax": "MA_ES", "modcma": "MATRIX"},
    "xnes": {"evosax": "xNES", "modcma": "NATURAL_GRADIENT", "cmaes": "XNES"},
    "cholesky-cma-es": {"modcma": "CHOLESKY"},
    "cmsa-es": {"modcma": "CMSA"},
    "one-plus-one-cma-es": {"modcma": "COVARIANCE"},
    "map-cma": {"cmaes": "MAPCMA"},
    "dx-nes-ic": {"cmaes": "DXNESIC"},
    "cma-es-margin": {"cmaes": "CMAwM"},
    "cat-cma-margin": {"cmaes": "CatCMAwM"},
    "snes": {"evosax": "SNES"},
    "vd-cma": {"pycma": "vd"},
    "open-es": {"evosax": "Open_ES"},
    "pgpe": {"evosax": "PGPE", "fcmaes": "PGPE"},
}
LINEAR = "cr-fm-nes", "sep-cma-es", "lm-ma-es", "snes", "vd-cma", "open-es", "pgpe"
MIXED = "cma-es-margin", "cat-cma-margin"  # the steeper half of their coordinates are integers
IN_JAX = "jaxes", "own scan", "floor", "evosax"  # the other entrants run one trial at a time, in float64


class Cell(NamedTuple):
    entrant: str
    method: str
    dim: int
    trials: int
    popsize: int
    dtype: str = "float64"

    @classmethod
    def of(cls, entrant: str, method: str, dim: int, trials: int, dtype: str = "float64") -> "Cell":
        """With the usual population in whole pairs. Without a batch, 2 trials stand for many."""
        popsize = 1 if method.startswith("one-plus-one") else (5 + int(3 * math.log(dim))) // 2 * 2
        return cls(entrant, method, dim, trials if entrant in IN_JAX else min(trials, 2), popsize, dtype)

    @property
    def curvatures(self) -> np.ndarray:
        """Of the objective, `sum(curvatures * x**2)`."""
        return np.geomspace(1, 1e6, self.dim, dtype=self.dtype)

    @property
    def target(self) -> float:
        """1e-10 of the value at the start."""
        return 1e-10 * START**2 * float(self.curvatures.sum())

    @property
    def generations(self) -> int:
        """The most that are timed in one trial; none has converged by then."""
        return min(30 * self.dim, 1200) * (10 if self.popsize == 1 else 1)
