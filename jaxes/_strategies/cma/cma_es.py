"""CMA-ES."""

from jaxes._core import options
from jaxes._core.strategy import Strategy
from jaxes._math.paths import Scalar
from jaxes._strategies.cma._base import CovarianceAdaptation


def cma_es(
    *,
    popsize: int | None = None,
    mu: int | None = None,
    active: bool = True,
    constants: str = "tutorial",
    gap: int | None = None,
    root: str = "cholesky",
    c_m: Scalar | None = None,
    c_sigma: Scalar | None = None,
    d_sigma: Scalar | None = None,
    c_c: Scalar | None = None,
    c_1: Scalar | None = None,
    c_mu: Scalar | None = None,
) -> Strategy:
    """The covariance matrix adaptation evolution strategy: the first choice up to a few hundred dimensions.

    It learns a full covariance, so rotated and ill-conditioned problems cost little more than easy ones.
    A generation takes O(popsize d^2) time and O(d^2) memory. On a long curved ridge `fm_nes` needs fewer
    evaluations.

    For speed it samples with the Cholesky factor of the covariance and refreshes that only every `gap`
    generations. `root="symmetric", gap=1` is the textbook form.

    Args:
        popsize: Samples in a generation; 4 + floor(3 ln d) by default.
        mu: How many of them move the mean; half by default.
        active: Also shrink the covariance along the worst samples.
        constants: "tutorial" for today's weights and rates, or "legacy" for those of Hansen's Java
            program. With `active=False`, "legacy" is the CMA-ES of the FM-NES paper.
        gap: Generations between refreshes. By default max(1, floor(1 / (d (c_1 + c_mu)))), or 1 if
            either rate is given. A longer gap can make an active update break down.
        root: "cholesky" or "symmetric".
        c_m: Learning rate of the mean; 1 by default.
        c_sigma: Rate of the step-size path; (mu_eff + 2) / (d + mu_eff + 5) by default.
        d_sigma: Damping of the step size; about 1 + c_sigma by default.
        c_c: Rate of the covariance path; about 4 / (d + 4) by default.
        c_1: Rate of the rank-one update; 2 / ((d + 1.3)^2 + mu_eff) by default.
        c_mu: Rate of the rank-mu update, at most 1 - c_1; about 2 mu_eff / d^2 by default.

    Example:
        >>> result = jaxes.minimize(lambda x: jnp.sum(x**2), [3.0, 4.0], method=jaxes.cma_es(popsize=8))
        >>> bool(result.fun < 1e-12)
        True

    Reference: N. Hansen, "The CMA Evolution Strategy: A Tutorial", as restated in section 2.1 of Hamano
    et al., "CMA-ES with Margin".
    """
    static = {
        "popsize": options.whole("popsize", popsize, 2),
        "mu": options.whole("mu", mu),
        "active": options.flag("active", active),
        "constants": options.choice("constants", constants, ("tutorial", "legacy")),
        "gap": options.whole("gap", gap),
        "root": options.choice("root", root, ("cholesky", "symmetric")),
    }
    if mu is not None and popsize is not None and mu >= popsize:
        raise ValueError(f"mu must be below popsize = {popsize}, not {mu}.")
    numeric = {
        "c_m": options.number("c_m", c_m),
        "c_sigma": options.number("c_sigma", c_sigma, 0, 1, ends="(]"),
        "d_sigma": options.number("d_sigma", d_sigma),
        "c_c": options.number("c_c", c_c, 0, 1, ends="(]"),
        "c_1": options.rate("c_1", c_1),
        "c_mu": options.rate("c_mu", c_mu),
    }
    return Strategy("cma-es", CovarianceAdaptation, static, numeric)
