"""An array that is a shared one plus a term of low rank, and the operations that need not form it.

Each rule takes the inputs and parameters of a JAX primitive, and gives None where it does not apply.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Factored:
    """`base + sum(left * right, axis=0)`, broadcast to `shape` and rounded to `dtype`.

    The parts have an axis for the rank, of length 1 in `base`, and then one for each of `shape`, of length
    1 where they do not vary. For a population of matrices: (1, 1, a, b), (r, n, a, 1) and (r, n, 1, b).
    """

    base: Array
    left: Array
    right: Array
    shape: Shape
    dtype: np.dtype

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.base, self.left, self.right

    def mapped(self, change: Callable[[Array], Array], shape: Sequence[int]) -> "Factored":
        """After an operation that only moves entries. `change` does it to a part, less its rank's axis."""
        base, left, right = map(jax.vmap(change), self.parts)
        return Factored(base, left, right, tuple(shape), self.dtype)


def formed(value: Any) -> Any:
    """`value` as an ordinary array."""
    if not isinstance(value, Factored):
        return value
    total = value.base[0] + jnp.sum(value.left * value.right, axis=0)
    return jnp.broadcast_to(total.astype(value.dtype), value.shape)


def _contract(operands: Sequence[tuple[Array, list[int]]], out: list[int], **options: Any) -> Array:
    """`einsum` with numbers as labels, for arrays that broadcast. The result does too."""
    arguments: list[Any] = []
    for array, labels in operands:
        arguments += [array.squeeze(), [label for label, n in zip(labels, array.shape) if n != 1]]
    present = set().union(*arguments[1::2])
    product = jnp.einsum(*arguments, [label for label in out if label in present], **options)
    return jnp.expand_dims(product, [axis for axis, label in enumerate(out) if label not in present])


def _dot_general(lhs: Any, rhs: Any, *, dimension_numbers: Any, precision: Any, out: Any, **_: Any) -> Any:
    """x (W + a b') = x W + (x a) b', where the first term is one product for the whole population."""
    lhs, rhs = (side if isinstance(side, Factored) else jnp.asarray(side) for side in (lhs, rhs))
    if not all(jnp.issubdtype(side.dtype, jnp.floating) for side in (lhs, rhs)):
        return None
    (contracted, batch), fresh = dimension_numbers, itertools.count()
    labels = [[next(fresh) for _ in side.shape] for side in (lhs, rhs)]
    for first, second in (*zip(*contracted), *zip(*batch)):
        labels[1][second] = labels[0][first]
    kept = [labels[0][axis] for axis in batch[0]]
    kept += [label for label in labels[0] + labels[1] if (label in labels[0]) != (label in labels[1])]

    # Of two that are factored, such as embedded tokens and a weight matrix, the smaller is formed.
    (x, of_x), (w, of_w) = sorted(
        zip((lhs, rhs), labels), key=lambda side: isinstance(side[0], Factored) * math.prod(side[0].shape)
    )
    x, of_w = formed(x), [next(fresh), *of_w]
    wide = max(w.base.dtype, out.dtype, key=lambda dtype: dtype.itemsize)  # or a small term is rounded away
    contract = functools.partial(_contract, out=kept, precision=precision, preferred_element_type=wide)
    shared = contract([(x, of_x), (w.base.astype(w.dtype), of_w)])
    own = contract([(x.astype(wide), of_x), (w.left.astype(wide), of_w), (w.right.astype(wide), of_w)])
    return jnp.broadcast_to((shared + own).astype(out.dtype), out.shape)


def _gather_part(part: Array, indices: Array, numbers: Any, sizes: Shape, mode: Any) -> Array:
    """A look-up in a part. It need not vary along an axis that the indices are batched over."""
    pairs = list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims))
    varying = [pair for pair in pairs if part.shape[pair[0]] != 1]
    collapsed = [*numbers.collapsed_slice_dims, *(pair[0] for pair in pairs if pair not in varying)]
    numbers = numbers._replace(
        collapsed_slice_dims=tuple(sorted(collapsed)),
        operand_batching_dims=tuple(axis for axis, _ in varying),
        start_indices_batching_dims=tuple(axis for _, axis in varying),
    )
    if all(part.shape[axis] == 1 for axis in numbers.start_index_map):  # one look-up does for all indices
        batched = numbers.start_indices_batching_dims
        first = [n if axis in batched else 1 for axis, n in enumerate(indices.shape[:-1])]
        indices = jnp.zeros((*first, indices.shape[-1]), indices.dtype)
    return lax.gather(part, indices, numbers, tuple(map(min, sizes, part.shape)), mode=mode, fill_value=0)


def _gather(
    w: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Shape, mode: Any, out: Any, **params: Any
) -> Any:
    if mode == lax.GatherScatterMode.ONE_HOT:
        return None
    look_up = functools.partial(_gather_part, indices=indices, numbers=dimension_numbers, sizes=slice_sizes)
    found = w.mapped(functools.partial(look_up, mode="clip"), out.shape)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    indexed = [n if axis in dimension_numbers.start_index_map else 1 for axis, n in enumerate(w.shape)]
    inside = look_up(jnp.ones(indexed, bool), mode=mode)[None]
    base = jnp.where(inside, found.base, float(params["fill_value"]))
    return dataclasses.replace(found, base=base, left=jnp.where(inside, found.left, 0))


def _transpose(w: Factored, *, permutation: Shape, out: Any) -> Factored:
    return w.mapped(lambda part: part.transpose(permutation), out.shape)


def _broadcast_in_dim(w: Factored, *, broadcast_dimensions: Shape, out: Any, **_: Any) -> Factored:
    added = [axis for axis in range(out.ndim) if axis not in broadcast_dimensions]
    return w.mapped(lambda part: jnp.expand_dims(part, added), out.shape)


def _regrouped(old: Shape, new: Shape) -> Iterator[tuple[slice, slice]]:
    """The shortest runs of axes that a reshape turns into one another."""
    i = j = 0
    while i < len(old) or j < len(new):
        first = i, j
        if old[i : i + 1] == (1,) or new[j : j + 1] == (1,):
            i, j = i + (old[i : i + 1] == (1,)), j + (new[j : j + 1] == (1,))
        else:
            i, j = i + 1, j + 1
        while (excess := math.prod(old[:i]) - math.prod(new[:j])) != 0:
            i, j = i + (excess < 0), j + (excess > 0)
        yield slice(first[0], i), slice(first[1], j)


def _reshape(w: Factored, *, out: Any, **_: Any) -> Factored:
    def change(part: Array) -> Array:
        before: list[int] = []
        after: list[int] = []
        for old, new in _regrouped(w.shape, out.shape):
            varies = math.prod(part.shape[old]) > 1
            before += [n if varies else 1 for n in w.shape[old]]
            after += [n if varies else 1 for n in out.shape[new]]
        return jnp.broadcast_to(part, before).reshape(after)

    return w.mapped(change, out.shape)


def _reshape_in_order(w: Factored, *, dimensions: Any, out: Any, **_: Any) -> Factored | None:
    return _reshape(w, out=out) if dimensions is None else None


def _window(w: Factored, window: Sequence[slice], shape: Shape) -> Factored:
    return w.mapped(lambda p: p[tuple(s if n > 1 else slice(1) for s, n in zip(window, p.shape))], shape)


def _slice(w: Factored, *, start_indices: Shape, limit_indices: Shape, strides: Any, out: Any) -> Factored:
    return _window(w, list(map(slice, start_indices, limit_indices, strides or (1,) * out.ndim)), out.shape)


def _split(w: Factored, *, sizes: Shape, axis: int, out: Any) -> list[Factored]:
    edges, whole = itertools.pairwise(itertools.accumulate(sizes, initial=0)), [slice(None)] * len(w.shape)
    return [
        _window(w, [*whole[:axis], slice(*ends), *whole[axis + 1 :]], piece.shape)
        for ends, piece in zip(edges, out)
    ]


def _dynamic_slice(w: Factored, *starts: Array, slice_sizes: Shape, out: Any) -> Factored:
    def change(part: Array) -> Array:  # a start is clamped, so to 0 where the part does not vary
        sizes = tuple(map(min, slice_sizes, part.shape))
        return lax.dynamic_slice(part, starts, sizes, allow_negative_indices=False)

    return w.mapped(change, out.shape)


def row(w: Factored, index: Any) -> Factored:
    """`w[index]`."""
    return w.mapped(lambda part: part[index if len(part) > 1 else 0], w.shape[1:])


def _unstack(w: Factored, *, axis: int, out: Any) -> list[Factored]:
    moved = w.mapped(lambda part: jnp.moveaxis(part, axis, 0), (len(out), *out[0].shape))
    return [row(moved, index) for index in range(len(out))]


def _concatenate(*pieces: Any, dimension: int, out: Any) -> Factored | None:
    """The ranks add up: the term of each piece is 0 in the others."""
    if not all(isinstance(piece, Factored) for piece in pieces):
        return None
    axis = dimension + 1

    def joined(parts: Sequence[Array], along: int) -> Array:
        common = np.max([part.shape for part in parts], axis=0)
        shapes = [(*common[:along], part.shape[along], *common[along + 1 :]) for part in parts]
        return jnp.concatenate(list(map(jnp.broadcast_to, parts, shapes)), along)

    def stretched(part: Array, length: int) -> Array:
        return jnp.broadcast_to(part, (*part.shape[:axis], length, *part.shape[axis + 1 :]))

    bases, narrow, wide, end = [], [], [], 0
    for piece in pieces:
        start, end = end, end + piece.shape[dimension]
        constant, varying = sorted((piece.left, piece.right), key=lambda part: part.shape[axis])
        if constant.shape[axis] > 1:
            return None
        edges = [(start, out.shape[dimension] - end) if i == axis else (0, 0) for i in range(out.ndim + 1)]
        bases.append(stretched(piece.base, end - start))
        narrow.append(constant)
        wide.append(jnp.pad(stretched(varying, end - start), edges))
    return Factored(joined(bases, axis), joined(narrow, 0), joined(wide, 0), out.shape, out.dtype)


def _convert(w: Factored, *, out: Any, **_: Any) -> Factored | None:
    return dataclasses.replace(w, dtype=out.dtype) if jnp.issubdtype(out.dtype, jnp.floating) else None


def _scaled(operation: Callable[[Array, Array], Array], w: Any, number: Any, out: Any) -> Factored | None:
    if isinstance(number, Factored) or math.prod(np.shape(number)) != 1:
        return None
    number = jnp.asarray(number, w.base.dtype).reshape(())
    return Factored(operation(w.base, number), operation(w.left, number), w.right, out.shape, out.dtype)


def _mul(a: Any, b: Any, *, out: Any, **_: Any) -> Factored | None:
    w, number = (a, b) if isinstance(a, Factored) else (b, a)
    return _scaled(jnp.multiply, w, number, out)


# Besides the parameters of its primitive, a rule gets the type of the result as `out`.
RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "convert_element_type": _convert,
    "copy": lambda w, out: w,
    "div": lambda w, number, out: _scaled(jnp.divide, w, number, out),
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "mul": _mul,
    "neg": lambda w, out: _scaled(jnp.multiply, w, -1, out),
    "reshape": _reshape_in_order,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stop_gradient": lambda w, out: w.mapped(lax.stop_gradient, out.shape),
    "transpose": _transpose,
    "unstack": _unstack,
}
