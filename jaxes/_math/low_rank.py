"""Noise whose matrices have a low rank: E = A B' / sqrt(r), for standard normal A and B.

Its entries are uncorrelated and have variance 1, as those of full noise do (Sarkar et al., 2025).
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes._backend.factored import Factored, Shape
from jaxes._math.linalg import weighted_outer


class _Leaf(NamedTuple):
    shape: Shape
    place: slice  # in a flat point
    drawn: slice  # in the numbers of one member
    split: int | None  # the axes before this are the rows of its matrix; None if it gets full noise

    @property
    def sides(self) -> tuple[int, int]:
        return math.prod(self.shape[: self.split]), math.prod(self.shape[self.split :])


def _split(shape: Shape, rank: int) -> int | None:
    """Where the axes part into the squarest matrix, if full noise would exceed the rank there."""
    shorter = {i: min(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(1, len(shape))}
    return max(shorter, key=shorter.__getitem__) if max(shorter.values(), default=0) > rank else None


class LowRankNoise:
    """The noise for arrays of these shapes. A member has `dim` standard normal numbers, a row of `z`.

    Vectors get full noise, and so does every array if `rank` is None.
    """

    def __init__(self, shapes: Sequence[Shape], rank: int | None) -> None:
        self.rank, self.dim, self.leaves = rank or 0, 0, []
        for shape, ends in zip(
            shapes, itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
        ):
            leaf = _Leaf(shape, slice(*ends), slice(0), _split(shape, rank) if rank else None)
            count = math.prod(shape) if leaf.split is None else self.rank * sum(leaf.sides)
            self.leaves.append(leaf._replace(drawn=slice(self.dim, self.dim + count)))
            self.dim += count

    @property
    def held(self) -> int:
        """The numbers that a member takes. An array of four axes counts whole, as a convolution forms it."""
        return self.dim + sum(
            math.prod(leaf.shape) for leaf in self.leaves if leaf.split and len(leaf.shape) > 3
        )

    def check_spread(self, sigma: np.ndarray, name: str) -> None:
        """Raise unless each matrix has one spread, without which its noise would not have a low rank."""
        for leaf in self.leaves:
            if leaf.split is not None and np.ptp(sigma[leaf.place]) > 0:
                raise ValueError(
                    f"With rank={self.rank}, {name} must be one number for each matrix, but it varies within "
                    f"the one of shape {leaf.shape}. Pass one number, or numbers by leaf or subtree."
                )

    def levelled(self, sigma: Array) -> Array:
        """The flat spreads, with the largest of each matrix for all of it."""
        parts = [(sigma[leaf.place], leaf.split is None) for leaf in self.leaves]
        return jnp.concatenate([s if full else jnp.full_like(s, jnp.max(s)) for s, full in parts])

    def _factors(self, leaf: _Leaf, z: Array) -> tuple[Array, Array]:
        """A / sqrt(r) and B, of shapes (r, n, a) and (r, n, b)."""
        both = z[:, leaf.drawn].reshape(len(z), self.rank, -1).swapaxes(0, 1)
        return both[..., : leaf.sides[0]] * self.rank**-0.5, both[..., leaf.sides[0] :]

    def arrays(self, mean: Array, sigma: Array, z: Array, signs: Array, dtypes: Sequence[Any]) -> list[Any]:
        """`mean + sign * sigma * E` for each row of `z`, leaf by leaf. The matrices are `Factored`."""
        arrays: list[Any] = []
        for leaf, dtype in zip(self.leaves, dtypes):
            centre, spread, shape = mean[leaf.place], sigma[leaf.place], (len(z), *leaf.shape)
            if leaf.split is None:
                points = centre[None] + spread[None] * (signs[:, None] * z[:, leaf.drawn])
                arrays.append(points.reshape(shape).astype(dtype))
                continue
            (a, b), rows, columns = self._factors(leaf, z), leaf.shape[: leaf.split], leaf.shape[leaf.split :]
            left = (a * (spread[0] * signs)[None, :, None]).reshape(*a.shape[:2], *rows, *[1] * len(columns))
            right = b.reshape(*b.shape[:2], *[1] * len(rows), *columns)
            arrays.append(Factored(centre.reshape(1, 1, *leaf.shape), left, right, shape, np.dtype(dtype)))
        return arrays

    def weighted_sums(self, z: Array, weights: Array) -> list[Array]:
        """The sum of `weight * E` over the rows, flat for each leaf: one product over members and ranks."""
        sums = []
        for leaf in self.leaves:
            if leaf.split is None:
                sums.append(weights @ z[:, leaf.drawn])
            else:
                a, b = (factor.reshape(self.rank * len(z), -1) for factor in self._factors(leaf, z))
                sums.append(weighted_outer(jnp.tile(weights, self.rank), a, b).ravel())
        return sums
