"""The optima and rotations of COCO's bbob instances, which a fixed random generator defines."""

import functools
from typing import NamedTuple

import numpy as np

_MODULUS = 2**31 - 1
_SHARED_SEEDS = {4: 3, 18: 17}  # these functions are variants of others, and share their instances


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, behind a shuffle table of 32 entries."""
    warm_up = [seed * pow(16807, step, _MODULUS) % _MODULUS for step in range(1, 41)]
    table, drawn, last = warm_up[:7:-1], [], warm_up[-1]
    state = last
    for _ in range(count):
        state = state * 16807 % _MODULUS
        slot = last // 67108865
        last, table[slot] = table[slot], state
        drawn.append(last)
    return np.array(drawn) / _MODULUS


def gaussian(count: int, seed: int) -> np.ndarray:
    """Normal numbers, by Box and Muller."""
    radius, angle = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


@functools.lru_cache(maxsize=8)
def _rotation(dim: int, seed: int) -> np.ndarray:
    q, r = np.linalg.qr(gaussian(dim * dim, seed).reshape(dim, dim).T)
    return q * np.sign(np.diag(r))


class Peaks(NamedTuple):
    """Gallagher's bumps; the first is the highest."""

    centres: np.ndarray  # (n, d)
    heights: np.ndarray  # (n,)
    curvatures: np.ndarray  # (n, d), along the rotated axes


class Instance(NamedTuple):
    dim: int
    seed: int

    @classmethod
    def of(cls, number: int, dim: int, instance: int) -> "Instance":
        return cls(dim, _SHARED_SEEDS.get(number, number) + 10_000 * instance)

    @property
    def minimum(self) -> float:
        ratio = gaussian(1, self.seed)[0] / gaussian(1, self.seed + 1)[0]
        return float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))

    @property
    def other(self) -> "Instance":
        """The source of a second rotation."""
        return self._replace(seed=self.seed + 1_000_000)

    @property
    def point(self) -> np.ndarray:
        """A point in [-4, 4]^d: the optimum of most functions."""
        point = 8 * np.floor(1e4 * uniform(*self)) / 1e4 - 4
        return np.where(point == 0, -1e-5, point)

    @property
    def rotation(self) -> np.ndarray:
        return _rotation(*self)

    def peaks(self, count: int, reach: float, first_condition: float) -> Peaks:
        """So many peaks, with centres up to `reach` from the origin in each coordinate."""
        centres = reach * (2 * uniform(count * self.dim, self.seed).reshape(count, self.dim) - 1)
        centres[0] *= 0.8
        order = np.argsort(uniform(count - 1, self.seed))
        conditions = np.append(first_condition, 1000 ** (order / (count - 2)))
        axes = np.argsort([uniform(self.dim, self.seed + 1000 * peak) for peak in range(count)])
        heights = np.append(10, np.linspace(1.1, 9.1, count - 1))
        return Peaks(centres, heights, conditions[:, None] ** (axes / (self.dim - 1) - 0.5))
