import pandas as pd
import pytest

from transglmc import ehr

VISIT = {
    "patient_id": "p",
    "facility": "A",
    "date": "2016-06-01",
    "age": 30,
    "sex": "F",
    "race": "Hispanic",
    "payer": "Commercial",
}


@pytest.fixture(scope="session")
def table():
    """Make encounters from visits that say only how they differ; `dx` lists their codes."""

    def make(*visits):
        rows = []
        for visit in visits:
            row = VISIT | {"dx": "I10"} | visit
            rows.append(row | {f"dx{n}": code for n, code in enumerate(row.pop("dx").split(), 1)})
        return pd.DataFrame(rows).drop(columns="dx", errors="ignore")

    return make


@pytest.fixture(scope="session")
def records():
    return ehr.synthetic_records(scale=0.02, random_state=1)
