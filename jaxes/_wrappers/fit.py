"""Giving a strategy the parts of a problem. It takes those that it accepts, and wrappers take the rest."""

from jaxes._core.box import box_options
from jaxes._core.strategy import Strategy, accepted, accepts, layers, task_of, with_layer, with_options
from jaxes._core.task import KINDS, Task
from jaxes._wrappers.bounds import with_bounds
from jaxes._wrappers.constraints import with_constraints


def _in_space(strategy: Strategy, task: Task) -> Strategy:
    if task_of(strategy).bounds is not None:
        raise ValueError("Pass bounds or a space, not both: give each jaxes.Real its own bounds.")
    if accepts(strategy, "space"):
        return with_options(strategy, space=task.space)
    if task.space.discrete.any():
        raise ValueError(
            f"{layers(strategy)[-1].name} searches real numbers only, but this space has discrete variables. "
            'Leave method out, or pass "cma-es-margin" or "cat-cma-margin".'
        )
    return _in_bounds(strategy, task)


def _in_bounds(strategy: Strategy, task: Task) -> Strategy:
    if task.bounds is None:
        return strategy
    if not accepts(strategy, "bounds"):
        return with_bounds(strategy, *task.bounds)
    if task_of(strategy).bounds is not None:
        raise ValueError("The strategy has bounds of its own; pass them either there or as bounds=.")
    return with_options(strategy, **box_options(*task.bounds))


def _constrained(strategy: Strategy, task: Task) -> Strategy:
    """Each function goes to the innermost layer that accepts it."""
    has_any = task.ineq is not None or task.eq is not None
    if has_any and strategy.name == "with-bounds" and accepts(strategy, "objectives"):
        return with_bounds(_constrained(strategy.inner, task), strategy.lower, strategy.upper)
    own, left = task_of(strategy), {}
    for name, function in zip(KINDS, (task.ineq, task.eq)):
        if function is None:
            continue
        if getattr(own, name) is not None:
            raise ValueError(f"The strategy has an {name} of its own; pass it either there or as {name}=.")
        if depths := [depth for depth, layer in enumerate(layers(strategy)) if name in accepted(layer)]:
            strategy = with_layer(strategy, depths[-1], **{name: function})
        else:
            left[name] = function
    strategy = with_constraints(strategy, **left) if left else strategy
    for depth, layer in enumerate(layers(strategy)):
        if "eq" in accepted(layer) and layer.eq_tol is None:
            strategy = with_layer(strategy, depth, eq_tol=task.eq_tol)
    return strategy


def fit(strategy: Strategy, task: Task) -> Strategy:
    """The strategy for this task. With a space, `task.bounds` are the ends of its variables."""
    strategy = _in_bounds(strategy, task) if task.space is None else _in_space(strategy, task)
    if task.objectives is not None:
        strategy = with_options(strategy, objectives=task.objectives)
    return _constrained(strategy, task)
