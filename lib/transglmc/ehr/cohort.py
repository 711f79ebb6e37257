"""From visits to one row per patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from transglmc.ehr import design as study
from transglmc.ehr.attrition import code_flow, code_report, flow
from transglmc.ehr.encounters import Codings, Columns, read_encounters
from transglmc.ehr.features import category_indicators
from transglmc.ehr.visits import code_visits


@dataclass(frozen=True, repr=False, eq=False)
class Cohort:
    """A design matrix, with an account of everything left out of it.

    Attributes
    ----------
    X : scipy.sparse.csr_array
        Indicators, one row per patient, in the order of ``patients``.
    y : ndarray
        1 for an attempt during follow-up, otherwise 0.
    sites, patients : ndarray
        Each row's facility and patient identifier.
    feature_names : list of str
        The age groups, ``male``, ``non_hispanic_white``, ``medicaid``, ``SA`` (a prior attempt),
        then the three-character ICD-10-CM categories.
    attrition : DataFrame
        For visits, patients and codes (``unit``): each ``rule``, ``removed`` and ``remaining``.
    code_report : DataFrame
        The ``count`` of each code that is invalid, ambiguous, unmapped, recovered, or mapped to
        several categories, in the visits kept.
    unknown : Series
        The patients whose sex, race or payer is unknown, and whose indicator is therefore 0.
    """

    X: sparse.csr_array
    y: np.ndarray
    sites: np.ndarray
    patients: np.ndarray
    feature_names: list[str]
    attrition: pd.DataFrame
    code_report: pd.DataFrame
    unknown: pd.Series

    def __repr__(self) -> str:
        return (
            f"Cohort({len(self.y):,} patients, {len(pd.unique(self.sites))} facilities, "
            f"{len(self.feature_names):,} predictors)"
        )

    def by_facility(self) -> pd.DataFrame:
        """Each facility's patients, attempts and demographic percentages.

        Returns
        -------
        DataFrame
            Indexed by facility, with the column names of the published facility table.
        """
        names = [f"{name}_pct" for name in self.feature_names[: self.feature_names.index("SA")]]
        rows = pd.DataFrame(100 * self.X[:, : len(names)].toarray(), columns=names)
        groups = rows.assign(y=self.y).groupby(pd.Index(self.sites, name="facility"))
        return groups["y"].agg(patients="size", attempts="sum").join(groups[names].mean())


def build_cohort(
    encounters: pd.DataFrame | str | Path,
    *,
    columns: Columns | None = None,
    codings: Codings | None = None,
    day_first: bool | None = None,
    history: study.Window = study.HISTORY,
    recruitment: study.Window = study.RECRUITMENT,
    follow_up: study.Window = study.FOLLOW_UP,
    age_groups: Sequence[Sequence[int]] = study.AGE_GROUPS,
    attempt_codes: str | Path | None = None,
    combination: bool = True,
) -> Cohort:
    """Turn encounter records into predictors and a suicide-attempt outcome.

    A patient's facility and demographics come from the last recruitment visit that is at an
    eligible age and is not a subsequent encounter or sequela. Of several on that day, the
    facility whose label sorts first as text is taken. The order of the rows never matters.

    Parameters
    ----------
    encounters : DataFrame or path
        One row per visit.
    columns, codings, day_first
        How to read them: see `read_encounters`.
    history, recruitment, follow_up : pair of dates
        The first and last day, both included, of the visits that make the predictors, admit a
        patient, and make the outcome.
    age_groups : sequence of pairs
        Adjoining age ranges, ends included. Together they are the eligible ages.
    attempt_codes : path, optional
        A replacement for the package's ``attempt_codes.toml``.
    combination : bool
        Whether an injury with a mental disorder in one visit also counts as an attempt.

    Returns
    -------
    Cohort
    """
    design = study.check_design(history, recruitment, follow_up, age_groups)
    visits = read_encounters(encounters, columns=columns, codings=codings, day_first=day_first)
    coded = code_visits(visits, attempt_codes)
    excluded, by_code, by_combination = coded.flags().to_numpy().T
    person, identifiers = pd.factorize(visits["patient_id"], sort=True)
    in_history, recruited, followed = (
        visits["date"].between(*window).to_numpy()
        for window in (design.history, design.recruitment, design.follow_up)
    )

    eligible, lacking = person >= 0, {}
    for rule, passed in {
        "no visit in the recruitment window": recruited,
        "age out of range or unknown": visits["age"].between(*design.ages).to_numpy(),
        "only subsequent encounters or sequelae": ~excluded,
        "no facility": visits["facility"].notna().to_numpy(),
    }.items():
        eligible = eligible & passed
        lacking[rule] = np.bincount(person[eligible], minlength=len(identifiers)) == 0
    patient_flow = flow("patients", np.ones(len(identifiers), dtype=int), lacking)
    if not eligible.any():
        raise ValueError(f"No patient enters the cohort:\n{patient_flow.to_string(index=False)}")

    index = _index_visits(visits[eligible].assign(person=person[eligible]))
    row = pd.Index(index["person"]).get_indexer(person)
    removals = {
        "no patient identifier": person < 0,
        "no date": visits["date"].isna().to_numpy(),
        "outside the study windows": ~(in_history | recruited | followed),
        "subsequent encounter or sequela": excluded,
        "patient not in the cohort": row < 0,
    }
    kept = ~np.any(list(removals.values()), axis=0)
    attempt = kept & (by_code | (by_combination & bool(combination)))

    fixed = design.demographics(index)
    fixed["SA"] = np.bincount(row[attempt & in_history], minlength=len(index)) > 0
    categories, names = category_indicators(coded, np.where(kept & in_history, row, -1), len(index))
    visit_flow = flow("visits", np.ones(len(visits), dtype=int), removals)
    flows = [visit_flow, patient_flow, code_flow(coded, kept, in_history)]
    return Cohort(
        X=sparse.hstack([sparse.csr_array(fixed.to_numpy()), categories], "csr", dtype=float),
        y=(np.bincount(row[attempt & followed], minlength=len(index)) > 0).astype(int),
        sites=np.asarray(index["facility"]),
        patients=np.asarray(index["patient_id"]),
        feature_names=[*fixed.columns, *names],
        attrition=pd.concat(flows, ignore_index=True),
        code_report=code_report(coded, kept),
        unknown=index[["sex", "race", "payer"]].isna().sum().rename("patients"),
    )


def _index_visits(eligible: pd.DataFrame) -> pd.DataFrame:
    """Each patient's last visit. The keys after the facility settle conflicting duplicates."""
    last = eligible[eligible["date"] == eligible.groupby("person")["date"].transform("max")]
    last = last.assign(label=last["facility"].astype(str))
    ordered = last.sort_values(["person", "label", "age", "sex", "race", "payer"])
    return ordered.drop_duplicates("person")
