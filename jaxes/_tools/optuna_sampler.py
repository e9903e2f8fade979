"""The search of `Optimizer` as a sampler for Optuna, which is imported only when one is made."""

import importlib.util
from typing import Any

from jaxes._core import options
from jaxes._core.strategy import Strategy


def optuna_sampler(seed: int = 0, *, method: str | Strategy = "auto", max_evals: int | None = None) -> Any:
    """A sampler for an Optuna study with one objective. It needs the `optuna` extra.

    It searches the parameters that all complete trials share: floats, integers and categories. The others,
    and those of the first trial, are drawn at random. Its only state is in the study, so threads and
    processes that pass the same arguments share one search, and a study can be resumed. Failed and pruned
    trials have no value.

    Args:
        seed: An integer; the same in all processes.
        method: As in `minimize`.
        max_evals: The number of trials that are planned, if it is known. "auto" then plans by it, as in
            `minimize`. It does not end the study.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=jaxes.optuna_sampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 1) ** 2, n_trials=60)
        >>> round(study.best_params["x"])
        1
    """
    if importlib.util.find_spec("optuna") is None:
        raise ImportError('optuna_sampler needs Optuna: pip install "jaxes[optuna]".')
    from jaxes._tools.optuna_study import JaxesSampler

    seed = options.whole("seed", options.or_default(seed, 0), 0)
    return JaxesSampler(seed, method, options.whole("max_evals", max_evals))
