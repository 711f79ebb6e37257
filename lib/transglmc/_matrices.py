"""Products that treat dense and sparse matrices alike."""

from typing import Any

import numpy as np
from scipy import sparse

Matrix = Any  # a C-ordered float64 array or a canonical CSR array


def gram(X: Matrix, weight: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return ``Σ weight_i (x_i - centre)(x_i - centre)'``, without centring a sparse ``X``."""
    if not sparse.issparse(X):
        root = (X - centre) * np.sqrt(weight)[:, None]
        return root.T @ root
    shift = np.outer(centre, X.T @ weight - centre * weight.sum() / 2)
    return (X.T @ (sparse.diags_array(weight) @ X)).toarray() - shift - shift.T


def column_ranges(X: Matrix) -> np.ndarray:
    """Return each column's least value in one row, and its largest in another."""
    ends = X.min(axis=0), X.max(axis=0)
    return np.array([end.toarray().ravel() if sparse.issparse(end) else end for end in ends])
