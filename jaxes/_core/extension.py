"""A `jaxes.extend.Method` behind the private protocol. Whatever its members return is checked here."""

import functools
import numbers
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.batching import lazily
from jaxes._backend.dataflow import passes_on_last_input
from jaxes._backend.tracing import is_key
from jaxes._core import options
from jaxes._core.generation import full_precision, least_spread
from jaxes._core.layout import Layout
from jaxes._core.method import Finishes, Method, Sample
from jaxes._core.start import typed_key

_TRACING = (
    " Members are traced, so use jax.numpy and jnp.where on arrays and on fields, and declare a field that "
    "fixes shapes or chooses a branch with extend.static."
)
_NEEDS = {
    "move": "replace needs {}.move(self, model, mean, std), which returns the model with these moments. "
    "So does with_spread_limits.",
    "forget": "forget_best needs {}.forget(self, model), which returns the model without the values in it.",
    "inject": "tell(xs=) needs {}.inject(self, model, points, noise), which returns their noise.",
}


class _Key(NamedTuple):
    """A typed key in a model or in noise. States hold plain arrays alone."""

    data: Array


def _with_keys(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: typed_key(leaf.data) if isinstance(leaf, _Key) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, _Key),
    )


def is_numeric(leaf: Any) -> bool:
    """Whether JAX takes it for an array."""
    return isinstance(leaf, jax.Array | numbers.Real) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
    )


def _in_dtype(leaf: Any, dtype: np.dtype) -> Any:
    """An array whose floats have the precision of the search."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def with_fields(kind: type, fields: dict[str, Any]) -> Any:
    """An instance of a dataclass. Its `__post_init__` is left out, since the fields may be traced."""
    instance: Any = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


class Extension(Method, Finishes):
    """Its options are the fields of the user's class, and `_class`."""

    accepts: ClassVar[tuple[str, ...]] = ()
    takes_every_update = True
    is_local = False

    def __init__(self, layout: Layout, /, _class: type, _edition: Any = None, **fields: Any) -> None:
        super().__init__(layout)
        self.own, self.title = with_fields(_class, fields), _class.__name__
        self.size = self._count("size", options.LIMITS["popsize"])
        if hasattr(self.own, "period"):
            self.period = self._count("period", options.LIMITS["generations"])

    @classmethod
    def read_option(cls, name: str, value: Any, layout: Layout) -> Any:
        return jax.tree.map(lambda leaf: _in_dtype(leaf, layout.dtype), value)

    def _call(self, member: str, *args: Any) -> Any:
        try:
            return full_precision(getattr(self.own, member))(*_with_keys(args))
        except Exception as error:
            hint = _TRACING * ("Tracer" in f"{error!r}" or isinstance(error, jax.errors.JAXTypeError))
            first_line = str(error).partition("\n")[0]
            raise TypeError(
                f"{self.title}.{member} raised {type(error).__name__}: {first_line}{hint}"
            ) from error

    def _count(self, member: str, most: int) -> int:
        number = self._call(member, self.dim)
        if not isinstance(number, numbers.Integral) or not 1 <= int(number) <= most:
            raise ValueError(
                f"{self.title}.{member} must return a Python int from 1 to {most:,}, not {number!r}. Declare "
                "the fields that it reads with extend.static."
            )
        return int(number)

    def _arrays(self, member: str, tree: Any) -> Any:
        def plain(leaf: Any) -> Any:
            if not is_numeric(leaf):
                raise TypeError(
                    f"{self.title}.{member} must return arrays, alone or in a NamedTuple, dict or tuple, but "
                    f"one is a {type(leaf).__name__}."
                )
            return _Key(jax.random.key_data(leaf)) if is_key(leaf) else _in_dtype(leaf, self.dtype)

        return jax.tree.map(plain, tree)

    def _like(self, member: str, what: str, old: Any, *args: Any) -> Any:
        """What the member returns, which must have the structure, shapes and kinds of number of `old`."""
        new = self._arrays(member, self._call(member, *args))
        before, after = jax.tree.structure(old), jax.tree.structure(new)
        if before != after:  # type: ignore[operator]
            raise TypeError(
                f"{self.title}.{member} must return {what} of the structure {before}, not {after}."
            )

        def like(path: Any, old: Array, new: Array) -> Array:
            if old.shape != new.shape or not np.can_cast(new.dtype, old.dtype, "same_kind"):
                was, now = (f"{leaf.dtype} of shape {leaf.shape}" for leaf in (old, new))
                place = jax.tree_util.keystr(path) or "it"
                raise ValueError(
                    f"{self.title}.{member} must keep the shapes and dtypes of {what}, but {place} "
                    f"was {was} and is now {now}."
                )
            return new.astype(old.dtype)

        return jax.tree.map_with_path(like, old, new)

    def _pair(self, member: str, names: str, *args: Any) -> Any:
        pair = self._call(member, *args)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(
                f"{self.title}.{member} must return a pair ({names}), not a {type(pair).__name__}."
            )
        return pair

    def _shaped(self, member: str, name: str, array: Any, *shape: int) -> Array:
        found = np.shape(array) if is_numeric(array) else f"a {type(array).__name__}"
        if found != shape:
            why = f", since size returns {self.size}" * (len(shape) > 1)
            raise ValueError(f"{self.title}.{member} must return {name} of shape {shape}{why}, not {found}.")
        return self.constant(array)

    def require(self, member: str) -> None:
        if not hasattr(self.own, member) and (member != "forget" or self.keeps_values):
            raise TypeError(_NEEDS[member].format(self.title))

    def start(self, key: Array, mean: Array, sigma: Array) -> Any:
        model = self._call("init", key, mean, sigma)
        if not jax.tree.leaves(model):
            raise TypeError(f"{self.title}.init must return the model, a pytree of arrays, not {model!r}.")
        return self._arrays("init", model)

    def sample(self, model: Any, key: Array) -> Sample:
        points, noise = self._pair("sample", "points, noise", model, key)
        points = self._shaped("sample", "points", points, self.size, self.dim)
        active = jnp.arange(self.size) < self.cost(model) if hasattr(self.own, "rows_wanted") else None
        return Sample(points, self._arrays("sample", noise), active)

    def cost(self, model: Any) -> Array | int:
        if not hasattr(self.own, "rows_wanted"):
            return self.size
        rows = self._shaped("rows_wanted", "a number", self._call("rows_wanted", model))
        return jnp.clip(rows, 1, self.size).astype(jnp.int32)

    def finished(self, model: Any) -> Array | None:
        if not hasattr(self.own, "is_spent"):
            return None
        return self._shaped("is_spent", "a flag", self._call("is_spent", model)) != 0

    def inject(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        points, noise = jnp.where(edited[:, None], points, sample.points), sample.noise
        if noise is not None or hasattr(self.own, "inject"):
            self.require("inject")
            noise = self._like("inject", "noise", noise, model, points, noise)
        return sample._replace(points=points, noise=noise, foreign=edited)

    def update(self, model: Any, sample: Sample, fitness: Array) -> Any:
        return self._like("update", "a model", model, model, sample.points, sample.noise, fitness)

    def _moments(self, model: Any) -> list[Array]:
        pair = self._pair("moments", "mean, std", model)
        return [self._shaped("moments", *named, self.dim) for named in zip(("a mean", "a std"), pair)]

    def mean(self, model: Any) -> Array:
        return self._moments(model)[0]

    def std(self, model: Any) -> Array:
        return self._moments(model)[1]

    def extent(self, model: Any) -> tuple[Array, Array]:
        """A population may well come to agree in a coordinate, which is no breakdown."""
        mean, std = self._moments(model)
        return mean, jnp.where(std < 0, jnp.nan, jnp.maximum(std, 2 * least_spread(self.dtype)))

    def must_be_finite(self, model: Any) -> Array:
        """A model may hold +inf for a point without a value. A NaN that matters reaches the moments."""
        return self.mean(model)

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        """Without a `move` of the user's only bounds call this, and the method then begins anew."""

        def moved(model: Any) -> Any:
            old_mean, std = self._moments(model)
            moments = options.or_default(mean, old_mean), std * options.or_default(factor, 1)
            if hasattr(self.own, "move"):
                return self._like("move", "a model", model, model, *moments)
            return self._like("init", "a model", model, typed_key(np.zeros(2, np.uint32)), *moments)

        if mean is not None:
            return moved(model)
        return model if factor is None else lazily(jnp.any(factor != 1), moved, model)

    def _optional(self, member: str, model: Any) -> Any:
        return self._like(member, "a model", model, model) if hasattr(self.own, member) else model

    def forget(self, model: Any) -> Any:
        return self._optional("forget", model)

    def refresh(self, model: Any) -> Any:
        return self._optional("refresh", model)

    def _first_sample(self) -> tuple[Any, Sample]:
        key = typed_key(np.zeros(2, np.uint32))
        model = self.start(key, self.zeros(), self.zeros() + 1)
        return model, self.sample(model, key)

    @functools.cached_property
    def keeps_values(self) -> bool:  # type: ignore[override]
        model, sample = jax.eval_shape(self._first_sample)
        fitness = jax.ShapeDtypeStruct((self.size,), self.dtype)
        return passes_on_last_input(
            jax.make_jaxpr(lambda *args: self.update(*args))(model, sample, fitness).jaxpr
        )

    def rehearse(self) -> Any:
        """What all of its members return. A trace of this changes with any edit that matters."""
        model, sample = self._first_sample()
        found = [self.update(model, sample, sample.points[:, 0]), self._moments(model), self.finished(model)]
        if hasattr(self.own, "inject"):
            found.append(self.inject(model, sample, sample.points, jnp.ones(self.size, bool)))
        if hasattr(self.own, "move"):
            found.append(self.move(model, self.zeros(), None))
        return found, sample, self.forget(model), self.refresh(model), np.int32(self.period)


class ResizableExtension(Extension):
    """For a class with the static field `popsize`, which restarts double."""

    accepts = ("popsize",)
