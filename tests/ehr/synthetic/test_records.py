import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from transglmc import ehr
from transglmc.data import published

FACILITIES = published("chime_facilities").set_index("facility")
EFFECTS = published("chime_risk_factors").set_index("code")


@pytest.fixture(scope="module")
def large():
    records = ehr.synthetic_records(scale=0.25, identical_slopes=True, random_state=2)
    return records, ehr.build_cohort(records.encounters)


def test_the_pipeline_recovers_the_truth(records):
    cohort = ehr.build_cohort(records.encounters.sample(frac=1, random_state=0))
    assert cohort.feature_names == records.feature_names
    assert (cohort.X != records.X).nnz == 0
    for name in ("y", "sites", "patients"):
        assert np.array_equal(getattr(cohort, name), getattr(records, name))


def test_a_logistic_regression_recovers_the_effects(large):
    records, cohort = large
    X = cohort.X[:, [cohort.feature_names.index(name) for name in EFFECTS.index]].toarray()
    offset = records.intercept[cohort.sites].to_numpy()
    fit = sm.GLM(cohort.y, X, sm.families.Binomial(), offset=offset).fit()
    assert (abs(fit.params - EFFECTS["mean_coef"]) < 3.5 * fit.bse).all()
    assert (fit.tvalues[:5] > 3).all()


def test_facilities_match_the_published_table(large):
    records, cohort = large
    found = cohort.by_facility()
    assert (abs(found["patients"] - FACILITIES["patients"] / 4) <= 0.5).all()
    rates = FACILITIES["attempts"] / FACILITIES["patients"]
    assert np.allclose(pd.Series(records.risk).groupby(records.sites).mean(), rates)
    expected = rates * found["patients"]
    # Exact intervals, since some facilities expect three events; 1% error over all 27.
    assert found["attempts"].between(*stats.poisson.interval(1 - 0.01 / 27, expected)).all()
    for name in found.filter(like="_pct"):
        error = np.sqrt(FACILITIES[name] * (100 - FACILITIES[name]) / found["patients"])
        assert (abs(found[name] - FACILITIES[name]) < 4.5 * error).all()


def test_slopes_vary_by_community_within_the_published_ranges(records, large):
    assert (records.coef >= EFFECTS["min_nonzero"] - 1e-12).all(axis=None)
    assert (records.coef <= EFFECTS["max_nonzero"] + 1e-12).all(axis=None)
    assert (records.coef.groupby(FACILITIES["community"]).nunique() == 1).all(axis=None)
    assert (records.coef.nunique() == 2).all()
    assert np.allclose(records.coef.mean(), EFFECTS["mean_coef"], atol=0.02)
    assert (large[0].coef == EFFECTS["mean_coef"]).all(axis=None)


def test_the_records_exercise_every_rule(records):
    visits = records.encounters
    assert ehr.flag_visits(visits).any().all()
    assert visits["date"].between("2012-01-01", "2017-12-31").all()
    assert visits.loc[visits["date"] < "2015-10-01", "dx1"].str.match(r"\d|[EV]\d").all()
    assert visits.loc[visits["date"] >= "2015-10-01", "dx1"].str.match(r"[A-Z]\d").all()
    assert (visits.groupby("patient_id")["facility"].nunique() > 1).mean() > 0.1
    categories = records.X[:, records.feature_names.index("SA") + 1 :]
    assert categories.shape[1] > 400
    assert 4.5 < categories.sum(axis=1).mean() < 5.5


def test_the_seed_decides(records):
    again = ehr.synthetic_records(scale=0.02, random_state=1)
    pd.testing.assert_frame_equal(again.encounters, records.encounters)
    same = ehr.synthetic_records(scale=0.02, random_state=1, identical_slopes=True)
    assert (same.X != records.X).nnz == 0
    assert not ehr.synthetic_records(scale=0.02).encounters.equals(records.encounters)


def test_the_smallest_scale_keeps_every_facility():
    records = ehr.synthetic_records(scale=1e-9)
    assert ehr.build_cohort(records.encounters).sites.tolist() == list(range(1, 28))


@pytest.mark.parametrize("scale", [0, -1, 11, float("nan"), "1"])
def test_faulty_scale(scale):
    with pytest.raises(ValueError, match="scale"):
        ehr.synthetic_records(scale=scale)
