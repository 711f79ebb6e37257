"""Read an encounter file into one checked table with standard names and codings."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from transglmc._checks import as_pandas
from transglmc.tables import parse_dates, read_table
from transglmc.tables.cells import NO_LABEL, spell
from transglmc.tables.names import by_spelling, words

ICD10_START = pd.Timestamp("2015-10-01")
_REQUIRED = ("patient_id", "facility", "date", "age", "sex", "race", "payer", "dx1")
_UNKNOWN = (*NO_LABEL, "u", "unknown", "declined", "refused")
_RACES = ("Black", "Asian", "American Indian", "Pacific Islander", "Multiracial", "Other")
_LEVELS = {
    "sex": ("M", "F", "Other"),
    "race": ("Non-Hispanic White", "Hispanic", *_RACES, *(f"Non-Hispanic {r}" for r in _RACES)),
    "payer": ("Medicaid", "Medicare", "Commercial", "Private", "Self-pay", "Uninsured", "Other"),
    "icd_version": ("9", "10"),
}
_SYNONYMS = {"male": "m", "female": "f", "icd-9": "9", "icd9": "9", "icd-10": "10", "icd10": "10"}

Columns = Mapping[str, str | Sequence[str]]
Codings = Mapping[str, Mapping[Any, Any]]


def read_encounters(
    source: pd.DataFrame | str | Path,
    *,
    columns: Columns | None = None,
    codings: Codings | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read and check encounter records, one row per visit. No row is dropped.

    Parameters
    ----------
    source : DataFrame or path
        Has ``patient_id``, ``facility``, ``date``, ``age``, ``sex``, ``race``, ``payer``,
        ``dx1``, ``dx2``, ... and optionally ``icd_version``. A file is read as text.
    columns : mapping, optional
        From a standard name to the source's, as ``{"patient_id": "MRN"}``. The key ``"dx"``
        takes the prefix of the numbered diagnosis columns, or their names in priority order.
    codings : mapping, optional
        For ``sex``, ``race``, ``payer`` and ``icd_version``, from the source's values to the
        standard ones, as ``{"sex": {1: "M", 2: "F"}}``.
    day_first : bool, optional
        The order of day and month, where the dates themselves do not show it.

    Returns
    -------
    DataFrame
        The standard columns. Where ``icd_version`` is not given, it is 10 from 1 October 2015.

    Raises
    ------
    ValueError
        For a missing column, an unreadable date or age, or an unknown coding.
    """
    table = read_table(source, text=True) if isinstance(source, str | Path) else as_pandas(source)
    found = _find_columns(table, columns or {})
    codings = codings or {}
    if strange := set(codings) - set(_LEVELS):
        raise ValueError(f"codings has the keys {sorted(strange)}; it takes {list(_LEVELS)}.")
    raw = {name: table[theirs].reset_index(drop=True) for name, theirs in found.items()}
    dates = parse_dates(raw["date"], day_first=day_first)
    visits = {"patient_id": _labels(raw["patient_id"]), "facility": _labels(raw["facility"])}
    visits |= {"date": dates, "age": _ages(raw["age"])}
    visits |= {name: _recode(raw[name], name, codings) for name in _LEVELS if name in raw}
    by_date = pd.Series(np.where(dates >= ICD10_START, 10, 9))
    visits["icd_version"] = visits.get("icd_version", by_date).astype(float).fillna(by_date)
    visits |= {name: _text(raw[name]) for name in raw if name.startswith("dx")}
    return pd.DataFrame(visits).astype({"icd_version": "int8"})


def diagnosis_columns(visits: pd.DataFrame) -> list[str]:
    """The names dx1, dx2, ... of a table that came from `read_encounters`."""
    return [name for name in visits.columns if name.startswith("dx")]


def _find_columns(table: pd.DataFrame, columns: Columns) -> dict[str, Any]:
    """Map each standard name to the table's own."""
    keys = by_spelling(table.columns)
    wanted: dict[str, Any] = {name: name for name in _REQUIRED}
    if words("icd_version") in keys:
        wanted["icd_version"] = "icd_version"
    dx = columns.get("dx", "dx")
    if isinstance(dx, str):
        numbered = re.compile(rf"{re.escape(words(dx))} ?([0-9]+)")
        matches = sorted((int(m[1]), m[0]) for m in map(numbered.fullmatch, keys) if m)
        shift = int(bool(matches) and matches[0][0] == 0)
        wanted |= {"dx1": f"{dx}1"} | {f"dx{number + shift}": key for number, key in matches}
    else:
        wanted |= {f"dx{number}": name for number, name in enumerate(dx, 1)}
    for name, theirs in columns.items():
        if name not in (*_REQUIRED, "icd_version") and not re.fullmatch("dx[0-9]*", str(name)):
            raise ValueError(
                f"columns has the key {name!r}. Its keys are the standard names "
                f"{[*_REQUIRED, 'dx', 'icd_version']}, and its values are your own."
            )
        if name != "dx":
            wanted[name] = theirs
    for name, theirs in wanted.items():
        if (count := len(keys.get(words(theirs), ()))) != 1:
            raise ValueError(
                f"The encounters have {count or 'no'} columns named {theirs!r}. Name the right one "
                f"with columns={{{name!r}: ...}}; there are {list(table.columns)}."
            )
    return {name: keys[words(theirs)][0] for name, theirs in wanted.items()}


def _key(value: object) -> str:
    return spell(value).strip().casefold()


def _expand(values: Sequence[object], places: np.ndarray) -> pd.Series:
    """The categorical column ``values[places]``, missing at None and at the place -1."""
    codes, levels = pd.factorize(pd.Series(values, dtype=object), sort=True)
    return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[places], list(levels)))


def _text(column: pd.Series) -> pd.Series:
    places, distinct = pd.factorize(column)
    written = (spell(value).strip() for value in distinct.tolist())
    return _expand([None if text.lower() in NO_LABEL else text for text in written], places)


def _labels(column: pd.Series) -> pd.Series:
    """Integers stay integers; any other label is text without its padding, or a gap."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        whole = pd.api.types.is_integer_dtype(column.cat.categories)
    else:
        whole = pd.api.types.is_integer_dtype(column)
    return column.astype("Int64") if whole else _text(column)


def _ages(column: pd.Series) -> pd.Series:
    text = _text(column).cat
    ages = pd.to_numeric(text.categories.astype(str).str.replace(",", "."), errors="coerce")
    for written, age in zip(text.categories, ages, strict=True):
        if not np.isfinite(age) and _key(written) not in _UNKNOWN:
            raise ValueError(f"Column {column.name!r} holds {written!r}, which is no age in years.")
    return pd.Series(np.append(np.floor(ages), np.nan)[text.codes])


def _recode(column: pd.Series, name: str, codings: Codings) -> pd.Series:
    levels: dict[str, str | None] = dict.fromkeys((*_UNKNOWN, "none"))
    levels |= {_key(level): level for level in _LEVELS[name]}
    own = {_key(theirs): _key(ours) for theirs, ours in codings.get(name, {}).items()}
    places, distinct = pd.factorize(column)
    keys = [own.get(key, key) for key in map(_key, distinct)]
    keys = [_SYNONYMS.get(key, key) for key in keys]
    if strange := [spell(v) for v, key in zip(distinct, keys, strict=True) if key not in levels]:
        raise ValueError(
            f"Column {column.name!r} has the unknown coding {sorted(strange)[:12]}. Map each value "
            f"to one of {[*_LEVELS[name], 'Unknown']} with codings={{{name!r}: {{...}}}}."
        )
    return _expand([levels[key] for key in keys], places)
