"""The parameters with which the CHIME notebooks take a user's encounter records."""

from typing import Any

from transglmc.studies.parameters import check_parameters

__all__ = ["cohort_options"]

_OPTIONS = {
    "columns": dict,
    "codings": dict,
    "day_first": (None, bool),
    "history": [str],
    "recruitment": [str],
    "follow_up": [str],
    "layout": (None, "hcup", "mimic", "omop"),
    "icd10": ("cm", "who"),
    "outcome_codes": (None, str),
    "index": ("last", "first"),
    "history_days": range(10**5),
    "follow_up_days": range(1, 10**5),
}
_OTHERS = {
    "input_file": (None, str),
    "diagnoses_file": (None, str),
    "seed": range(2**32),
    "mask_below": range(1001),
}


def cohort_options(namespace: dict[str, Any], /, **rules: Any) -> dict[str, Any]:
    """Check a CHIME notebook's parameters, and return those that go to `ehr.build_cohort`.

    Parameters
    ----------
    namespace : dict
        The notebook's ``globals()``.
    **rules
        For the notebook's further parameters, as in `check_parameters`.
    """
    check_parameters(namespace, **_OPTIONS, **_OTHERS, **rules)
    if namespace["input_file"] is None and (namespace["layout"] or namespace["diagnoses_file"]):
        raise ValueError("layout and diagnoses_file describe your own records: set input_file too.")
    return {name: namespace[name] for name in _OPTIONS} | {"diagnoses": namespace["diagnoses_file"]}
