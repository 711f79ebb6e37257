import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from transglmc.tables import TableEncoder, read_table

HEADER = "patient_id,age,code,smoker,seen"
ROWS = [
    "P901,50,V10,TRUE,2024-01-02",
    "P902,?,250.00,FALSE,2024-01-03",
    "P903,70,V10,,2024-01-04",
    "P904,90,007,FALSE,2024-01-05",
    "P905,20,V10,FALSE,2024-01-06",
    "P906,60,E11,TRUE,2024-01-07",
]
STATE = {
    "version": 1,
    "text": [],
    "keep": [],
    "columns": [
        {"name": "age", "kind": "number", "missing": 1, "fill": 60.0, "levels": []},
        {"name": "sex", "kind": "text", "missing": 0, "fill": None, "levels": ["F", "M"]},
    ],
}


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "t.csv").write_text("\n".join(lines))
        return read_table(tmp_path / "t.csv")

    return read


def test_encoding_and_summary(read):
    table = read(HEADER, *ROWS)
    before = table.copy()
    encoder = TableEncoder()
    assert encoder.fit_transform(table).to_dict("list") == {
        "age": [50, 60, 70, 90, 20, 60],
        "age (missing)": [0, 1, 0, 0, 0, 0],
        "code=007": [0, 0, 0, 1, 0, 0],
        "code=250.00": [0, 1, 0, 0, 0, 0],
        "code=E11": [0, 0, 0, 0, 0, 1],
        "smoker=TRUE": [1, 0, 0, 0, 0, 1],
        "smoker (missing)": [0, 0, 1, 0, 0, 0],
    }
    assert encoder.summary_["kind"].tolist() == ["identifier", "number", "text", "text", "date"]
    assert encoder.summary_["missing"].tolist() == [0, 1, 0, 1, 0]
    assert encoder.text_columns_ == ["code", "smoker"]
    assert_frame_equal(table, before)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", range(len(ROWS)))
def test_a_one_row_file_is_scored_as_in_training(read, row):
    encoder = TableEncoder()
    expected = encoder.fit_transform(read(HEADER, *ROWS)).iloc[row].tolist()
    saved = json.dumps(encoder.to_dict(), allow_nan=False)
    assert "P90" not in saved and "2024" not in saved
    new = read(HEADER.upper(), ROWS[row]).iloc[:, :0:-1]
    assert TableEncoder.from_dict(json.loads(saved)).transform(new).iloc[0].tolist() == expected


def test_a_stored_state_scores_and_warns_of_what_is_new():
    encoder = TableEncoder.from_dict(STATE)
    assert encoder.to_dict() == STATE
    with pytest.warns(UserWarning, match="'sex' has levels not seen.*'X'.*reference level, 'F'"):
        out = encoder.transform(pd.DataFrame({"sex": ["X", "m "], "age": [None, "05"]}))
    assert out.to_numpy().tolist() == [[60, 1, 0], [5, 0, 1]]
    with pytest.warns(UserWarning, match="'sex' had no gaps in training and has 1"):
        assert encoder.transform(pd.DataFrame({"sex": [None], "age": [1]}))["sex=M"][0] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade"),
        ({"columns": [{"name": "age"}]}, "damaged"),
        ({"columns": [{"name": "age", "kind": "number", "missing": 0}]}, "damaged"),
    ],
)
def test_a_bad_state_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        TableEncoder.from_dict(STATE | change)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"age": [1]}, "no column 'sex'"),
        ({"age": ["1", "old"], "sex": "F"}, "'age', data row 2, holds 'old'"),
        ({"age": [np.inf], "sex": "F"}, "'age', data row 1, holds 'inf'"),
    ],
)
def test_bad_new_rows_are_refused(new, message):
    with pytest.raises(ValueError, match=message):
        TableEncoder.from_dict(STATE).transform(pd.DataFrame(new))


def test_a_number_that_could_be_two_codes_is_refused():
    encoder = TableEncoder().fit(pd.DataFrame({"code": ["250.0", "250.00", "250.0"]}))
    assert encoder.transform(pd.DataFrame({"code": ["250.00"]})).iloc[0, 0] == 1
    with pytest.raises(ValueError, match=r"text=\['code'\]"):
        encoder.transform(pd.DataFrame({"code": [250.0]}))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*range(30), "refused"], "data row 31, holds 'refused'"),
        ([f"{n} kg" for n in range(30)], "without units"),
        ([f"${n}.50" for n in range(30)], "without units"),
        (["05", *map(str, range(30))], "leading zeros"),
    ],
)
def test_numbers_never_become_dummies_unasked(values, message):
    table = pd.DataFrame({"x": values * 3})
    with pytest.raises(ValueError, match=message):
        TableEncoder().fit(table)
    assert TableEncoder(text=["x"]).fit_transform(table).shape[1] == len(values) - 1


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("who", [f"person {n}" for n in range(60)], "identifier"),
        ("PatientID", [n // 3 * 977 for n in range(60)], "identifier"),
        ("n", list(range(60)), "identifier"),
        ("fluid", [n * 977 for n in range(60)], "number"),
        ("x", ["1.5", "?", "2"] * 20, "number"),
        ("x", [True, False, True] * 20, "number"),
        ("zip", [f"{n * 999:05}" for n in range(30)] * 2, "text"),
        ("x", pd.Categorical([1, 2, 3] * 20), "text"),
        ("x", [None] * 60, "empty"),
        ("x", ["3/1/24", "13/1/24"] * 30, "date"),
    ],
)
def test_kinds(name, values, kind):
    table = pd.DataFrame({name: values, "other": 0.5})
    assert TableEncoder().fit(table).summary_.loc[name, "kind"] == kind
    if kind == "identifier":
        assert TableEncoder(keep=[name]).fit(table).summary_.loc[name, "features"] > 0


def test_cross_validation_in_a_pipeline():
    table = pd.DataFrame({"x": np.linspace(0, 1, 30), "arm": ["a", "b", "c"] * 10})
    y = 2 * table["x"] + 3 * (table["arm"] == "b")
    scores = cross_val_score(make_pipeline(TableEncoder(), LinearRegression()), table, y, cv=3)
    np.testing.assert_allclose(scores, 1)


@pytest.mark.parametrize("options", [{"decimal": ","}, {}])
def test_a_new_file_is_read_as_the_training_one_was(tmp_path, options):
    train, new = tmp_path / "train.csv", tmp_path / "new.csv"
    train.write_text("cost;ward\n1.250,5;a\n900;b\n")
    state = TableEncoder().fit(read_table(train, **options)[["cost"]]).to_dict()
    encoder = TableEncoder.from_dict(state)
    new.write_text("cost\n2.500\n")
    assert encoder.transform(new)["cost"].tolist() == [2500]
    assert encoder.transform(new, decimal=".")["cost"].tolist() == [2.5]
    new.write_text("cost\n2.500\n0.5\n")  # which a decimal comma cannot explain
    assert encoder.transform(new)["cost"].tolist() == [2.5, 0.5]


def test_the_training_layout_holds_until_a_file_refutes_it(tmp_path):
    book, text = tmp_path / "book.xlsx", tmp_path / "new.csv"
    with pd.ExcelWriter(book) as writer:
        for sheet, age in ("May", 50), ("June", 60):
            pd.DataFrame({"age": [age, 1]}).to_excel(
                writer, sheet_name=sheet, index=False, startrow=2
            )
    encoder = TableEncoder().fit(read_table(book, sheet="May", header_row=3))
    assert encoder.transform(book)["age"][0] == 50
    assert encoder.read(book, sheet="June")["age"][0] == 60
    text.write_text("age\n70\n71\n72\n")
    assert encoder.transform(text)["age"].tolist() == [70, 71, 72]

    text.write_text("town\nŁódź\nBrno\n", encoding="cp1250")
    encoder = TableEncoder().fit(read_table(text, encoding="cp1250"))
    for encoding in "cp1250", "utf-8", "utf-16":
        text.write_text("town\nŁódź\n", encoding=encoding)
        assert encoder.transform(text)["town=Łódź"].tolist() == [1]


@pytest.mark.parametrize("typo", ["MÉDECINE", "Médecine.", "medecine", " Mé decine"])
def test_a_phrase_typed_another_way_is_the_same_level(typo):
    clean = pd.DataFrame({"ward": ["Surgery"] * 5 + ["Me\u0301decine"] + ["Médecine"] * 3})
    typed = pd.DataFrame({"ward": [*clean["ward"][:-1], typo]})
    for training in clean, typed:
        with pytest.warns(UserWarning, match="'ward' spells a level in several ways"):
            X = TableEncoder().fit(training).transform(typed)
        assert X.to_dict("list") == {"ward=Médecine": [0] * 5 + [1] * 4}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "codes",
    [("Cc", "cc"), ("AaBb", "AABB"), ("G30..", "g30.."), ("Rhesus-", "Rhesus"), ("कम", "काम")],
)
def test_codes_in_which_case_or_a_mark_matters_stay_apart(codes):
    assert TableEncoder().fit_transform(pd.DataFrame({"x": codes * 2})).sum().tolist() == [2]
