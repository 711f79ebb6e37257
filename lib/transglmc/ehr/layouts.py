"""HCUP, MIMIC-IV and OMOP records, translated into the standard visits and diagnoses."""

import re
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from transglmc.ehr.encounters import Columns, as_labels, as_table, find_column, whole_numbers
from transglmc.ehr.records import find_repeats, match_rows, stack_codes
from transglmc.tables import parse_dates
from transglmc.tables.cells import as_text

Tables = tuple[pd.DataFrame, pd.DataFrame]
UNDATED = ("hcup", "mimic")  # each patient's days count from a start of their own

_HCUP_CODE = re.compile(r"(I10_)?(DX|ECODE|ECAUSE)([0-9]+)")
_HCUP_FILLER = r"-(?:9+|8+|6+|5)(?:\.0*)?|\.[A-Za-z]?"
_HCUP_RACES = "Non-Hispanic White", "Black", "Hispanic", "Asian", "American Indian", "Other"
_HCUP_PAYERS = "Medicare", "Medicaid", "Private", "Self-pay", "Other", "Other"
_MIMIC_RACES = {
    "WHITE": "Non-Hispanic White",
    "BLACK": "Black",
    "ASIAN": "Asian",
    "HISPANIC": "Hispanic",
    **dict.fromkeys(["UNKNOWN", "UNABLE TO OBTAIN", "PATIENT DECLINED"], "Unknown"),
}
_OMOP_MALE, _OMOP_FEMALE, _OMOP_PRIMARY = 8507, 8532, 32902
_OMOP_WHITE, _OMOP_HISPANIC, _OMOP_NOT_HISPANIC = 8527, 38003563, 38003564


class _Table:
    """One of a layout's tables, whose columns are found whatever their case."""

    def __init__(self, source: Any, name: str) -> None:
        self.rows, self.name = as_table(source), f"The {name} records"

    @classmethod
    def among(cls, tables: Any, name: str) -> "_Table":
        """Read the table ``name`` from a dict, or from a folder that has a file of that name."""
        if isinstance(tables, str | PathLike) and Path(tables).expanduser().is_dir():
            found = [(p.name.split(".")[0], p) for p in Path(tables).expanduser().iterdir()]
        elif isinstance(tables, Mapping):
            found = list(tables.items())
        else:
            raise ValueError(f"Give this layout a dict or a folder of tables, such as {name!r}.")
        if len(own := [table for key, table in found if str(key).lower() == name]) != 1:
            names = sorted(str(key) for key, _ in found)
            raise ValueError(f"This layout needs one table named {name!r}, and there are {names}.")
        return cls(own[0], name)

    def __getitem__(self, name: str) -> pd.Series:
        return find_column(self.rows, name, {}, self.name, required=True, renamable=False)

    def get(self, name: str) -> pd.Series:
        """Return a column that may be absent, and is then empty."""
        column = find_column(self.rows, name, {}, self.name, required=False)
        return pd.Series(np.nan, range(len(self.rows)), name=name) if column is None else column

    def site(self, name: str | None) -> pd.Series:
        """Return the column of sites."""
        columns = {"facility": name or "facility"}
        return find_column(self.rows, "facility", columns, self.name, required=True)

    def place_of(self, key: pd.Series) -> np.ndarray:
        """Return the row of each ``key`` in this table's column of the same name, or -1."""
        own = self[str(key.name)]
        first, repeated = find_repeats(own)
        again = np.isin(first, first[repeated])
        if len(self.rows[again].drop_duplicates()) > len(set(first[again])):
            raise ValueError(f"{self.name} repeat a {key.name} in rows that differ.")
        return match_rows(key, own)


def _take(values: Any, places: np.ndarray) -> pd.Series:
    """Return ``values[places]``, missing at -1."""
    return pd.Series(pd.Series(values).array.take(places, allow_fill=True))


def _hcup(source: Any, site: str | None) -> Tables:
    files = source if isinstance(source, list | tuple) else [source]
    parts = (as_table(file).rename(columns=lambda name: str(name).upper()) for file in files)
    table = _Table(pd.concat(parts, ignore_index=True), "HCUP")
    if as_labels(table.get("HOSPST")).nunique() > 1:
        raise ValueError("HOSPST has several States, and VisitLink holds within one. Take one.")

    def known(column: pd.Series) -> pd.Series:
        if column.dtype.kind in "iuf":
            return column.convert_dtypes().mask(column < 0)
        text = as_text(column)
        return text.mask(text.str.fullmatch(_HCUP_FILLER).fillna(False))

    def levels(name: str, labels: tuple[str, ...], first: int) -> pd.Series:
        numbers, named = whole_numbers(known(table.get(name))), dict(enumerate(labels, first))
        if strange := set(np.unique(numbers[numbers >= 0])) - set(named):
            raise ValueError(f"HCUP's {name} cannot be {min(strange):g}, but only {list(named)}.")
        return pd.Series(numbers).map(named)

    days = pd.to_timedelta(whole_numbers(known(table["DaysToEvent"])), unit="D")
    visits = {
        "visit_id": np.arange(len(days)),
        "patient_id": known(table["VisitLink"]),
        "facility": known(table.site(site or "DSHOSPID")),
        "date": pd.Timestamp("1900-01-01") + days,
        "age": known(table["AGE"]),
        "sex": levels("FEMALE", ("M", "F"), 0),
        "race": levels("RACE", _HCUP_RACES, 1),
        "payer": levels("PAY1", _HCUP_PAYERS, 1),
    }
    found = [match for name in table.rows if (match := _HCUP_CODE.fullmatch(name))]
    if not found:
        raise ValueError("The HCUP records have no column of diagnoses, such as DX1 or I10_DX1.")
    codes = stack_codes([as_labels(table.rows[match[0]]) for match in found])
    written, column = codes["code"], codes["column"]
    diagnoses = {
        "visit_id": codes["visit"],
        "code": written.mask(written.str.lower().isin(["invl", "incn"])),
        "position": np.array([1 if m.group(2, 3) == ("DX", "1") else 2 for m in found])[column],
        "icd_version": np.array([10 if match[1] else 9 for match in found])[column],
    }
    return pd.DataFrame(visits), pd.DataFrame(diagnoses)


def _mimic(tables: Any, site: str | None) -> Tables:
    patients, stays = _Table.among(tables, "patients"), _Table.among(tables, "admissions")
    person, date = patients.place_of(stays["subject_id"]), parse_dates(stays["admittime"])
    born = whole_numbers(patients["anchor_year"]) - whole_numbers(patients["anchor_age"])

    def race(written: str) -> str:
        return next((v for k, v in _MIMIC_RACES.items() if written.upper().startswith(k)), "Other")

    visits = {
        "visit_id": stays["hadm_id"],
        "patient_id": stays["subject_id"],
        "facility": stays.site(site),
        "date": date,
        "age": date.dt.year - _take(born, person),
        "sex": _take(patients["gender"], person),
        "race": as_labels(stays["race"]).map(race, na_action="ignore"),
        "payer": as_text(stays["insurance"]).replace("No charge", "Other"),
    }
    codes = _Table.among(tables, "diagnoses_icd")
    names = {"visit_id": "hadm_id", "code": "icd_code", "position": "seq_num"}
    diagnoses = {ours: codes[theirs] for ours, theirs in names.items()}
    return pd.DataFrame(visits), pd.DataFrame(diagnoses | {"icd_version": codes["icd_version"]})


def _omop(tables: Any, site: str | None) -> Tables:
    people, stays = _Table.among(tables, "person"), _Table.among(tables, "visit_occurrence")
    person, date = people.place_of(stays["person_id"]), parse_dates(stays["visit_start_date"])
    year = _take(whole_numbers(people["year_of_birth"]), person)
    month, day = (
        _take(whole_numbers(people.get(f"{p}_of_birth")), person) for p in ("month", "day")
    )
    before_birthday = (date.dt.month < month) | ((date.dt.month == month) & (date.dt.day < day))
    sex, race, ethnicity = (
        whole_numbers(people[f"{name}_concept_id"]) for name in ("gender", "race", "ethnicity")
    )
    races = {
        "Hispanic": ethnicity == _OMOP_HISPANIC,
        "Non-Hispanic White": (race == _OMOP_WHITE) & (ethnicity == _OMOP_NOT_HISPANIC),
        "Other": (race > 0) & (race != _OMOP_WHITE),
    }
    sexes = {"M": sex == _OMOP_MALE, "F": sex == _OMOP_FEMALE}

    def choose(levels: dict[str, np.ndarray]) -> pd.Series:
        return _take(pd.Categorical(np.select([*levels.values()], [*levels], "Unknown")), person)

    visits = {
        "visit_id": stays["visit_occurrence_id"],
        "patient_id": stays["person_id"],
        "facility": stays.site(site or "care_site_id"),
        "date": date,
        "discharge_date": stays.get("visit_end_date"),
        "age": date.dt.year - year - before_birthday,
        "sex": choose(sexes),
        "race": choose(races),
        "payer": np.nan,
    }
    del people, stays
    codes = _Table.among(tables, "condition_occurrence")
    primary = whole_numbers(codes.get("condition_status_concept_id")) == _OMOP_PRIMARY
    diagnoses = {"visit_id": codes["visit_occurrence_id"], "code": codes["condition_source_value"]}
    return pd.DataFrame(visits), pd.DataFrame(diagnoses | {"position": np.where(primary, 1, 2)})


LAYOUTS: dict[str, Callable[[Any, str | None], Tables]] = {
    "hcup": _hcup,
    "mimic": _mimic,
    "omop": _omop,
}


def translate(layout: str, source: Any, columns: Columns) -> Tables:
    """Return a layout's visits and diagnoses, under the standard names. No row is dropped."""
    if set(columns) - {"facility"}:
        raise ValueError(f"With layout={layout!r}, columns can name only the 'facility'.")
    return LAYOUTS[layout](source, str(columns["facility"]) if columns else None)
