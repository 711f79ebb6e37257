"""From encounter records to a design matrix, and synthetic records to try it on."""

from transglmc.ehr.cohort import Cohort, build_cohort
from transglmc.ehr.encounters import read_encounters
from transglmc.ehr.screening import FisherScreen, screen_features
from transglmc.ehr.synthetic import SyntheticRecords, synthetic_records
from transglmc.ehr.visits import flag_visits, interpret_codes

__all__ = [
    "Cohort",
    "FisherScreen",
    "SyntheticRecords",
    "build_cohort",
    "flag_visits",
    "interpret_codes",
    "read_encounters",
    "screen_features",
    "synthetic_records",
]
