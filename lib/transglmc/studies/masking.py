"""Hide small counts, as data-use agreements require of published tables."""

from collections.abc import Sequence

import pandas as pd

__all__ = ["mask_small_counts"]


def mask_small_counts(
    table: pd.DataFrame, columns: str | Sequence[str], below: int = 11
) -> pd.DataFrame:
    """Return a copy of a table in which small counts read ``"<11"``.

    Zero identifies nobody, and stays. Only the named columns change: a rate, a percentage or a
    total elsewhere in the table can still give a masked count away.

    Parameters
    ----------
    table : DataFrame
        The table to publish.
    columns : str or list of str
        Its columns of counts.
    below : int, default 11
        Counts above zero and under this are masked. With 0 or 1, no whole count is.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> mask_small_counts(pd.DataFrame({"events": [0, 10, 11]}), "events")["events"].tolist()
    [0, '<11', 11]
    """
    masked = table.copy()
    for column in [columns] if isinstance(columns, str) else columns:
        if column not in table.columns:
            raise ValueError(f"No column {column!r} to mask; the table has {list(table.columns)}.")
        counts = table[column]
        if not pd.api.types.is_numeric_dtype(counts):
            raise ValueError(f"Column {column!r} must hold counts, but its type is {counts.dtype}.")
        small = ((counts > 0) & (counts < below)).fillna(False)
        if small.any():
            masked[column] = counts.astype(object).mask(small, f"<{below}")
    return masked
