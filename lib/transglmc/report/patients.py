"""Signs that patients have several rows, when no column is named as their identifier."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from transglmc.tables.names import find_columns, words

_PATIENT = re.compile(
    r"(.* )?(pat|patient|pt|u?subj|subject|person|participant|member) ?"
    r"(id|no|nr|nbr|num|number|key)|(.* )?(mrn|ssn|pid)|id|patient|subject|person"
)
_HARM = "One patient's rows then fall on both sides of a split, which flatters every score."


def repeated_patients(table: pd.DataFrame, site: str, X: pd.DataFrame) -> Iterator[str]:
    """Look for an identifier among all columns, or else for copies among the predictors ``X``."""
    codes = [column.factorize()[0] for _, column in table.items()]
    sites = table[find_columns(table.columns, site)[0]].factorize()[0]
    varied = [column for column in codes if _collision(column) < 0.2]
    # The likeliest identifier has the most values.
    for at in sorted(range(len(codes)), key=lambda at: -codes[at].max()):
        name, own = table.columns[at], codes[at]
        named = _PATIENT.fullmatch(words(name)) is not None
        order = np.argsort(own, kind="stable")
        again = (np.diff(own[order]) == 0) & (own[order][1:] >= 0)
        earlier, later = order[:-1][again], order[1:][again]
        if own.max() < max(20, len(table) / 30 * (not named)) or again.sum() < max(
            5, len(table) / 50
        ):
            continue
        # Each site may number its patients from 1, so a number that recurs elsewhere is no sign.
        at_one_site = (sites[earlier] == sites[later]).mean()
        # An identifier by another name fixes other columns, as it does a patient's age and height.
        fixed = sum((c[earlier] == c[later]).mean() > 0.95 for c in varied if c.max() < own.max())
        values = table.iloc[:, at].dropna()
        label = values.dtype.kind == "O" or (values.dtype.kind in "iuf" and not (values % 1).any())
        if (named and (at_one_site > 0 or fixed)) or (label and fixed > 1 and at_one_site > 0.8):
            yield (
                f"Column {name!r} repeats, as if patients had several rows. {_HARM} Name it as "
                "patient= to keep them together."
            )
            return
    # The share of rows that would have a twin by chance, if the columns were unrelated.
    distinct = X.drop_duplicates()
    chance = len(distinct) * np.prod([_collision(c.factorize()[0]) for _, c in distinct.items()])
    if (copies := 1 - len(distinct) / len(X)) > max(0.05, 300 * chance):
        yield (
            f"{copies:.0%} of the rows repeat another in every predictor, as if patients had "
            f"several rows. {_HARM} Remove the copies, or name an identifier as patient=."
        )


def _collision(codes: np.ndarray) -> float:
    """Return the chance that two different rows have the same value."""
    counts = np.bincount(codes + 1)
    return max(float(counts @ (counts - 1)), 1) / len(codes) ** 2
