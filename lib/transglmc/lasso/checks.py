"""The door: what users pass is checked here, once, and never changed."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from .families import BINOMIAL, POISSON, Family
from .problem import Matrix


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = np.inf, *, whole: bool = False
) -> None:
    """Require a finite number from ``low`` to ``high``."""
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(value) and low <= value <= high):
        kind = "a whole number" if whole else "a number"
        bounds = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {kind} {bounds}, not {value!r}.")


def check_matrix(X: Any) -> Matrix:
    """Return ``X`` as a finite float64 matrix, C-ordered or CSR. It may be the caller's own."""
    names = list(X.columns) if isinstance(X, pd.DataFrame) else None
    if names is not None or getattr(X, "ndim", 0) == 2 and X.dtype.kind in "OUS":
        _refuse_text(pd.DataFrame(X))
    X = check_array(X, accept_sparse="csr", dtype=np.float64, order="C", ensure_all_finite=False)
    if sparse.issparse(X):
        X = sparse.csr_array(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    if not np.isfinite(X.data if sparse.issparse(X) else X).all():
        entries = sparse.coo_array(X)
        at = np.argmin(np.isfinite(entries.data))
        column = int(entries.col[at]) if names is None else names[entries.col[at]]
        raise ValueError(
            f"X has NaN or infinity in column {column!r}, row {entries.row[at]}. "
            "Fill the gaps first, for instance with TableEncoder."
        )
    return X


def _refuse_text(table: pd.DataFrame) -> None:
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        if column.dtype.kind in "mM" or any(isinstance(v, str | bytes) for v in column.to_numpy()):
            raise ValueError(
                f"Column {name!r} of X holds text or dates, not numbers. "
                "Encode it first, for instance with TableEncoder."
            )


def check_length(name: str, values: np.ndarray, length: int, unit: str = "rows") -> None:
    """Require one value for each row, or column, of X."""
    if values.shape != (length,):
        found = f"{len(values)} values" if values.ndim == 1 else f"shape {values.shape}"
        raise ValueError(f"{name} has {found}, but X has {length} {unit}: give one for each.")


def check_vector(
    name: str,
    values: Any,
    length: int,
    *,
    default: float = 0.0,
    signed: bool = True,
    unit: str = "rows",
) -> np.ndarray:
    """Return a new finite float64 vector, which is ``default`` throughout for ``None``."""
    if values is None:
        return np.full(length, default)
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only: {error}") from None
    check_length(name, vector, length, unit)
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} has NaN or infinity at position {np.isfinite(vector).argmin()}.")
    if not signed and (vector < 0).any():
        at = (vector < 0).argmax()
        raise ValueError(f"{name} cannot be negative, but is {vector[at]:g} at position {at}.")
    return vector


def check_outcome(y: Any, rows: int, family: Family) -> tuple[np.ndarray, np.ndarray | None]:
    """Return ``y`` as numbers and, for two classes, their sorted labels: the event is last."""
    if y is None:
        raise ValueError("A fit requires y to be passed, but the target y is None.")
    y = column_or_1d(y, warn=True)
    if family.code != BINOMIAL:
        name = "A Poisson count y" if family.code == POISSON else "y"
        return check_vector(name, y, rows, signed=family.code != POISSON), None
    check_length("y", y, rows)
    missing = ~np.isfinite(y) if y.dtype.kind == "f" else pd.isna(y)
    if missing.any():
        raise ValueError(f"y has NaN, infinity or a missing value at position {missing.argmax()}.")
    try:
        classes, codes = np.unique(y, return_inverse=True)
    except TypeError:
        raise ValueError("y mixes text and numbers. Give the two classes one type.") from None
    if len(classes) > 2:
        continuous = y.dtype.kind == "f" and bool((classes % 1 != 0).any())
        raise ValueError(
            f"Only binary classification is supported, but y {'is continuous: it ' * continuous}"
            f"has {len(classes)} values, starting {classes[:3].tolist()}. "
            "Recode it, or choose family='gaussian' or 'poisson'."
        )
    return codes.astype(np.float64), classes


def check_rows(
    y: np.ndarray, offset: Any, sample_weight: Any, family: Family
) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and weights, once sure that the weighted rows hold something to fit."""
    offset = check_vector("offset", offset, len(y))
    weight = check_vector("sample_weight", sample_weight, len(y), default=1.0, signed=False)
    if not weight.any():
        raise ValueError("Every sample_weight is zero, which leaves no rows to fit.")
    if family.events(y[weight > 0]) == 0:
        found = "only one class" if family.code == BINOMIAL else "only zeros"
        raise ValueError(f"y has {found} in the rows that have weight: there is no event to fit.")
    return offset, weight
