"""Apply the code rules to every visit, interpreting each distinct code once."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from transglmc.ehr.attempts import ROLES, load_attempt_codes
from transglmc.ehr.codes import diagnose
from transglmc.ehr.encounters import diagnosis_columns, read_encounters

# Fewer codes than this say too little about a file's coding system to refuse it.
_ENOUGH_CODES = 100


@dataclass(frozen=True)
class CodedVisits:
    """``slots[i, j]`` is the row of ``codes`` for diagnosis j of visit i."""

    codes: pd.DataFrame
    slots: np.ndarray

    def flags(self) -> pd.DataFrame:
        """Whether each visit is excluded, and whether it meets each definition of an attempt."""
        has = {role: self.codes[role].to_numpy()[self.slots].any(axis=1) for role in ROLES}
        return pd.DataFrame(
            {
                "excluded": self.codes["aftercare"].to_numpy()[self.slots[:, 0]],
                "attempt_by_code": has["self_harm"],
                "attempt_by_combination": has["injury"] & has["disorder"],
            }
        )

    def counts(self, visits: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How often each row of ``codes`` occurs in the chosen visits."""
        return np.sum(
            [np.bincount(column[visits], minlength=len(self.codes)) for column in self.slots.T], 0
        )


def interpret_codes(
    codes: Iterable[object], *, icd_version: int, attempt_codes: str | Path | None = None
) -> pd.DataFrame:
    """Show what the pipeline makes of diagnosis codes.

    Parameters
    ----------
    codes : iterable
        Codes as written: with or without the dot, in either case, padded or blank.
    icd_version : {9, 10}
    attempt_codes : path, optional
        A replacement for the package's ``attempt_codes.toml``.

    Returns
    -------
    DataFrame
        One row per code. ``status`` is ``valid``, ``recovered`` (lost zeros restored), ``blank``,
        ``invalid``, ``ambiguous`` or ``unmapped``; ``categories`` is a tuple of three-character
        ICD-10-CM categories; ``aftercare``, ``self_harm``, ``injury`` and ``disorder`` are flags.

    Examples
    --------
    >>> interpret_codes(["8.45", "311"], icd_version=9)["categories"].tolist()
    [('A04',), ('F32',)]
    """
    if icd_version not in (9, 10):
        raise ValueError(f"icd_version must be 9 or 10, not {icd_version!r}.")
    lists = load_attempt_codes(attempt_codes)
    rows = []
    for code in [codes] if isinstance(codes, str) else codes:
        meaning = diagnose("" if pd.isna(code) else code, icd_version)
        roles = [lists.roles(reading, icd_version) for reading in meaning.readings] or [set()]
        certain = [role in set.intersection(*roles) for role in ROLES]
        rows.append((code, meaning.status, meaning.categories, meaning.aftercare, *certain))
    flags = dict.fromkeys(["aftercare", *ROLES], bool)
    return pd.DataFrame(rows, columns=["code", "status", "categories", *flags]).astype(flags)


def code_visits(visits: pd.DataFrame, attempt_codes: str | Path | None) -> CodedVisits:
    """Interpret the diagnoses of a table that came from `read_encounters`."""
    columns = [visits[name].cat for name in diagnosis_columns(visits)]
    written = pd.Index(sorted({""}.union(*(column.categories for column in columns))))
    # A missing value has code -1, which picks the appended 0: the place of "" in `written`.
    slots = np.column_stack(
        [np.append(written.get_indexer(c.categories), 0).astype("int32")[c.codes] for c in columns]
    )
    tables: list[pd.DataFrame] = []
    for version in (9, 10):
        rows = (visits["icd_version"] == version).to_numpy()
        places, used = pd.factorize(slots[rows].ravel())
        slots[rows] = places.reshape(-1, len(columns)) + sum(map(len, tables))
        table = interpret_codes(written[used], icd_version=version, attempt_codes=attempt_codes)
        _check_coding(table.assign(count=np.bincount(places)), version)
        tables.append(table.assign(icd_version=version))
    return CodedVisits(pd.concat(tables, ignore_index=True), slots)


def _check_coding(codes: pd.DataFrame, version: int) -> None:
    total = codes.loc[codes["status"] != "blank", "count"].sum()
    invalid = codes[codes["status"] == "invalid"]
    if total >= _ENOUGH_CODES and invalid["count"].sum() > total / 2:
        raise ValueError(
            f"Most diagnoses of the ICD-{version} visits are not ICD-{version}-CM codes, for "
            f"example {invalid.nlargest(3, 'count')['code'].tolist()}. Check the dx columns, or "
            "give each visit's version in a column icd_version."
        )


def flag_visits(
    encounters: pd.DataFrame, *, attempt_codes: str | Path | None = None
) -> pd.DataFrame:
    """Show what the rules make of each visit.

    Parameters
    ----------
    encounters : DataFrame
        Visits with the standard column names, such as `read_encounters` returns.
    attempt_codes : path, optional
        A replacement for the package's ``attempt_codes.toml``.

    Returns
    -------
    DataFrame
        ``excluded``, ``attempt_by_code`` and ``attempt_by_combination``, on the same index.
        An excluded visit counts for nothing in the cohort, whatever its other flags.
    """
    return (
        code_visits(read_encounters(encounters), attempt_codes).flags().set_axis(encounters.index)
    )
