"""Linear equalities A x = b whose numbers are known before anything is traced."""

import numpy as np


def least_miss(matrix: np.ndarray, right: np.ndarray) -> float:
    """The root mean square of A x - b at its least, or 0 if that is only rounding.

    No point meets all rows more closely than this.
    """
    rounding = 100 * max(matrix.shape) * float(np.finfo(matrix.dtype).eps)
    matrix, right = matrix.astype(float), right.astype(float)
    scales = np.maximum(np.abs(matrix).max(axis=1), np.finfo(float).tiny ** 0.5)

    def misses(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.linalg.lstsq(matrix * weights[:, None], right * weights)[0]
        return np.abs(matrix @ x - right), np.abs(matrix) @ np.abs(x) + np.abs(right)

    # Rows of one size first, so that a row in small units is not mistaken for a zero.
    miss, sizes = misses(1 / scales)
    if np.all(
        miss <= rounding * (sizes + scales * np.max(sizes / scales, where=matrix.any(axis=1), initial=0))
    ):
        return 0.0
    return float(np.sqrt(np.mean(misses(np.ones(len(right)))[0] ** 2)))


def check_consistent(matrix: np.ndarray, right: np.ndarray, tolerance: float) -> None:
    """Raise if no point can meet every row within the tolerance."""
    miss = least_miss(matrix, right)
    if miss > tolerance:
        raise ValueError(
            f"The linear equalities are inconsistent: every point misses one of them by at least {miss:.3g}, "
            f"but eq_tol is {tolerance:g}. Correct or remove the rows that contradict the others."
        )


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the steps along which A x stays the same."""
    scales = np.abs(matrix).max(axis=1, keepdims=True)
    rows = matrix / np.where(scales > 0, scales, 1)
    return np.linalg.svd(rows.astype(float))[2][np.linalg.matrix_rank(rows) :].T
