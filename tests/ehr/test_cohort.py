import numpy as np
import pandas as pd
import pytest

from transglmc import ehr


def predictors(cohort, row=0):
    return {cohort.feature_names[j] for j in cohort.X[[row]].indices}


def assert_same_predictors(first, second):
    assert first.feature_names == second.feature_names
    assert (first.X != second.X).nnz == 0
    assert np.array_equal(first.patients, second.patients)
    assert np.array_equal(first.sites, second.sites)


@pytest.mark.parametrize(
    ("date", "recruited", "prior", "outcome"),
    [
        ("2011-12-31", False, False, False),
        ("2012-01-01", False, True, False),
        ("2015-12-31", False, True, False),
        ("2016-01-01", True, True, False),
        ("2016-12-31 23:59", True, True, False),
        ("2017-01-01", False, False, True),
        ("2017-12-31 23:59", False, False, True),
        ("2018-01-01", False, False, False),
    ],
)
def test_window_edges(table, date, recruited, prior, outcome):
    attempt = {"date": date, "dx": "X78.9XXA", "icd_version": 10, "facility": "B"}
    cohort = ehr.build_cohort(table({}, attempt, {"patient_id": "q", "date": date}))
    assert ("q" in cohort.patients) == recruited
    assert predictors(cohort) & {"SA", "X78"} == ({"SA", "X78"} if prior else set())
    assert cohort.y[0] == outcome


def test_age_edges(table):
    ages = [17.9, 18, 24, 25, 39, 40, 54, 55, 64.9, 65, None]
    cohort = ehr.build_cohort(table(*({"patient_id": i, "age": a} for i, a in enumerate(ages))))
    assert cohort.patients.tolist() == list(range(1, 9))
    assert np.array_equal(cohort.X[:, :4].toarray(), np.repeat(np.eye(4), 2, axis=0))


def test_the_last_eligible_visit_gives_facility_and_demographics(table):
    last = {"facility": "B", "age": 64, "sex": "M", "race": "Non-Hispanic White"}
    cohort = ehr.build_cohort(
        table(
            {"date": "2016-01-05", "age": 64, "payer": "Medicaid"},
            {"date": "2016-03-01"} | last,
            {"date": "2016-04-01", "age": 64, "facility": "C", "dx": "S52.501D F32.9"},
            {"date": "2016-09-01", "age": 65, "facility": "D", "dx": "E11.9 S52.501D"},
        )
    )
    assert cohort.sites.tolist() == ["B"]
    assert predictors(cohort) == {"age_55_64", "male", "non_hispanic_white", "I10", "E11", "S52"}


def test_same_day_ties_ignore_the_order_of_rows(table):
    visits = table({"facility": "B"}, {"sex": "M"}, {"sex": "F"})
    assert ehr.build_cohort(visits).sites.tolist() == ["A"]
    assert_same_predictors(ehr.build_cohort(visits), ehr.build_cohort(visits[::-1]))


def test_an_excluded_visit_is_no_outcome(table):
    visits = table({}, {"date": "2017-02-01", "dx": "S52.501S X78.9XXA"})
    assert ehr.build_cohort(visits).y.tolist() == [0]


def test_the_combination_can_be_turned_off(table):
    visits = table({}, {"date": "2017-02-01", "dx": "T42.4X1A F32.9"})
    assert ehr.build_cohort(visits).y.tolist() == [1]
    assert ehr.build_cohort(visits, combination=False).y.tolist() == [0]


def test_icd9_history(table):
    cohort = ehr.build_cohort(table({}, {"date": "2013-01-01", "dx": "965.4 E950.0 300.9"}))
    assert predictors(cohort) == {"age_25_39", "I10", "SA", "T39", "F48", "F99"}


def test_no_2017_record_reaches_a_predictor(records):
    visits = records.encounters.astype({"dx1": object})
    late = visits["date"] >= "2017-01-01"
    original = ehr.build_cohort(visits)
    altered = visits.copy()
    altered.loc[late, ["dx1", "facility", "age", "sex"]] = ["X83.8XXA", 99, 20, "M"]
    without, changed = ehr.build_cohort(visits[~late]), ehr.build_cohort(altered)
    assert_same_predictors(original, without)
    assert_same_predictors(original, changed)
    assert 0 == without.y.sum() < original.y.sum() < changed.y.sum()


def test_everything_dropped_is_counted(table):
    cohort = ehr.build_cohort(
        table(
            {"dx": "F32.9 oops", "sex": "U"},
            {"date": "2014-01-01", "dx": "845 E950.0 8.45 300.9"},
            {"date": "2017-01-01"},
            {"date": "2019-01-01"},
            {"date": None},
            {"patient_id": " "},
            {"patient_id": "early", "date": "2015-12-01"},
            {"patient_id": "old", "age": 70},
            {"patient_id": "healing", "dx": "S52.501D"},
            {"patient_id": "nowhere", "facility": None},
        )
    )
    steps = cohort.attrition.groupby("unit")
    assert steps["removed"].agg(list).to_dict() == {
        "visits": [0, 1, 1, 1, 1, 3],
        "patients": [0, 1, 1, 1, 1],
        "codes": [0, 7, 1, 1, 1, 1],
    }
    assert steps["remaining"].first().to_dict() == {"visits": 10, "patients": 5, "codes": 14}
    assert steps["remaining"].last().to_dict() == {"visits": 3, "patients": 1, "codes": 3}
    assert cohort.code_report.set_index("code")["status"].to_dict() == {
        "oops": "invalid",
        "845": "ambiguous",
        "E950.0": "unmapped",
        "8.45": "recovered",
        "300.9": "several categories",
    }
    assert cohort.unknown.to_dict() == {"sex": 1, "race": 0, "payer": 0}


def test_another_design(table):
    cohort = ehr.build_cohort(
        table({"date": "2020-05-01", "age": 12}, {"date": "2021-01-09", "dx": "T14.91XA"}),
        history=("2019-01-01", "2020-12-31"),
        recruitment=(pd.Timestamp("2020-01-01"), "2020-12-31"),
        follow_up=("2021-01-01", "2021-03-31"),
        age_groups=[(10, 13), (14, 17)],
    )
    assert predictors(cohort) == {"age_10_13", "I10"}
    assert cohort.y.tolist() == [1]


def test_visits_without_codes_still_recruit(table):
    assert predictors(ehr.build_cohort(table({}).assign(dx1=np.nan))) == {"age_25_39"}


def test_by_facility(table):
    visits = table({"sex": "M"}, {"patient_id": "q"}, {"date": "2017-05-05", "dx": "T14.91"})
    row = ehr.build_cohort(visits).by_facility().loc["A"]
    assert row[["patients", "attempts", "male_pct", "age_25_39_pct"]].tolist() == [2, 1, 50, 100]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": ("2012-01-01", "2017-01-01")}, "follow_up must start after"),
        ({"recruitment": ("2016-12-31", "2016-01-01")}, "recruitment must be"),
        ({"history": (2012, 2016)}, "history must be"),
        ({"follow_up": None}, "follow_up must be"),
        ({"age_groups": [(18, 30), (30, 64)]}, "adjoining"),
        ({"age_groups": (18, 64)}, "adjoining"),
        ({"age_groups": [(70, 80)]}, "No patient enters"),
    ],
)
def test_faulty_designs(table, options, message):
    with pytest.raises(ValueError, match=message):
        ehr.build_cohort(table({}), **options)


def test_no_visits(table):
    with pytest.raises(ValueError, match="No patient enters"):
        ehr.build_cohort(table({}).iloc[:0])


@pytest.mark.parametrize("gap", ["NA", "NULL", "n/a", " NaN ", ".", "\\N", "-"])
def test_an_identifier_written_as_a_gap_is_no_patient_or_facility(table, tmp_path, gap):
    visits = table(
        {}, {"patient_id": gap}, {"patient_id": gap}, {"patient_id": "q", "facility": gap}
    )
    visits.to_csv(tmp_path / "visits.csv", index=False)
    for source in visits, tmp_path / "visits.csv":
        cohort = ehr.build_cohort(source)
        removed = cohort.attrition.groupby("rule")["removed"].sum()
        assert (cohort.patients.tolist(), cohort.sites.tolist()) == (["p"], ["A"])
        assert (removed["no patient identifier"], removed["no facility"]) == (2, 1)
