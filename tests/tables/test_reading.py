import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from transglmc.tables import read_table

CLEAN = "site,age,weight,sex\n007,61,70.5,F\nHôpital – Nord,,82.25,M\nSt. Mary,47,1064.125,\n"
EUROPEAN = "site;age;weight;sex\n007;61;70,5;F\nHôpital – Nord;;82,25;M\nSt. Mary;47;1.064,125;\n"
TABLE = pd.DataFrame(
    {
        "site": ["007", "Hôpital – Nord", "St. Mary"],
        "age": [61, np.nan, 47],
        "weight": [70.5, 82.25, 1064.125],
        "sex": ["F", "M", np.nan],
    }
)


def assert_same(got, expected=TABLE):
    assert_frame_equal(got, expected, check_dtype=False, check_exact=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("content", [CLEAN, EUROPEAN, CLEAN.replace(",", "\t")], ids=list("cet"))
def test_encodings_separators_and_line_ends(read, content, encoding, end):
    assert_same(read(content.replace("\n", end).encode(encoding)))


@pytest.mark.parametrize(
    "content",
    [
        "Admissions 2024\n\n" + CLEAN,
        "Admissions,,,\n,,,\n" + CLEAN,
        "Admissions, by site, 2024\n" + CLEAN,
        '"A title\non two lines"\n' + CLEAN,
        "sep=;\n" + EUROPEAN,
        "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("St. Mary,47", 'St. Mary, "47"'),
        CLEAN.replace("St. Mary", "site,age,weight,sex\nSt. Mary"),
        CLEAN.replace("1064.125", '"1,064.125"'),
        CLEAN.rstrip(),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=range(13),
)
def test_untidy_files_give_the_clean_table(read, content):
    assert_same(read(content))


def test_names_match_whatever_their_case_and_spacing(read):
    assert read(" Site  ID ,y\n7,1\n", text=["site_id"])["Site ID"].tolist() == ["7"]
    with pytest.raises(ValueError, match="no column 'sites'.*Did you mean 'site'"):
        read(CLEAN, text=["sites"])


@pytest.mark.parametrize("text", [(), ["site"]])
@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_other_formats(tmp_path, suffix, text):
    path = tmp_path / f"table.{suffix}"
    if suffix == "xlsx":
        TABLE.to_excel(path, index=False, startrow=2, startcol=1)
    elif suffix == "dta":
        TABLE.fillna({"sex": ""}).to_stata(path, write_index=False, version=118)
    else:
        TABLE.set_index("site").to_parquet(path)
    assert_same(read_table(path, text=text))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="could not be read"):
        read_table(path)


def test_a_workbook_with_two_sheets_needs_a_choice(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"day": pd.to_datetime(["2024-01-02"])}).to_excel(
            book, sheet_name="days", index=False
        )
        TABLE.to_excel(book, sheet_name="data", index=False)
    with pytest.raises(ValueError, match="days.*data.*sheet="):
        read_table(path)
    assert_same(read_table(path, sheet="data"))
    assert read_table(path, sheet="days")["day"].tolist() == ["2024-01-02"]


def test_text_is_kept_as_written(read, tmp_path):
    table = read("code,n\n250.00,1\nNA,2\n1e3,\n", text=True)
    assert table["code"].tolist() == ["250.00", "NA", "1e3"]
    assert table["n"].fillna("gap").tolist() == ["1", "2", "gap"]
    typed = pd.DataFrame({"n": [7.0], "day": pd.to_datetime(["2024-01-02"]), "code": ["1.0"]})
    typed.to_parquet(tmp_path / "t.parquet")
    assert_same(read_table(tmp_path / "t.parquet", text=True), typed)
    assert read_table(tmp_path / "t.parquet", text="n")["n"].tolist() == ["7"]


def test_codes_and_signs_are_not_numbers_or_gaps(read):
    table = read("zip,card,test,pain\n06269,12345678901234567,+,None\n10001,1,-,Mild\n")
    assert table.to_numpy().tolist() == [
        ["06269", "12345678901234567", "+", "None"],
        ["10001", "1", "-", "Mild"],
    ]


def test_a_few_numbers_and_bands_are_levels(read):
    levels = ["0", "1", "2", "3", "4-6", "7 or more"]
    assert read("\n".join(["friends", *levels]))["friends"].tolist() == levels


@pytest.mark.parametrize("gap", ["NA", ".", "?", "", " ", "n/a", "-"])
def test_gaps_among_numbers(read, gap):
    np.testing.assert_array_equal(read(f"x,y\n1.5,0\n{gap},1\n")["x"], [1.5, np.nan])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1.234;x\n", {"decimal": ","}, 1234),
        ("a;b\n1.234;x\n", {"decimal": "."}, 1.234),
        ("a;b\n1.234;0,5\n", {}, 1234),
        ("a;b\n1,234;0,5\n", {}, 1.234),
        ('a,b\n"1,234",0.5\n', {}, 1234),
        ("a,b\n1.234,x\n", {}, 1.234),
        ("a,b\n+1e-3,x\n", {}, 0.001),
        ("a,250\n1,2\n", {"header_row": 1}, 1),
        ("a:b\n1:2\n", {"separator": ":"}, 1),
        ("a,b\nМосква,1\n".encode("cp1251"), {"encoding": "cp1251"}, "Москва"),
    ],
)
def test_evidence_or_an_option_settles_a_cell(read, content, options, expected):
    assert read(content, **options)["a"][0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nx,y\n1,0\n\n2,1\nabout 3,0\n", "'x', line 7, holds 'about 3'"),
        ("a;b\n1.234;x\n", "'a', line 2, holds '1.234'.*decimal="),
        ('a,b\n"1,234",x\n', "decimal="),
        ('a,b\n1.5,x\n"2,5",y\n', "line 3, holds '2,5'"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,6,7\n1,2,3\n", "Line 3 has 4 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 has a stray quotation mark"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "Line 2 has a stray quotation mark"),
        ("a,a\n1,2\n", "Several columns are named 'a'"),
        ("a,,c\n1,2,3\n", "no name to column 2"),
        ("1,2,x\n3,4,y\n", "header_row="),
        ("site,n\nA,1\nB,2\nTotal,3\n", "Line 4.*totals"),
        ("a,b\nМосква,1\n".encode("cp1251"), "encoding="),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), "encoding="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "gzip"),
        ("\n\n", "empty"),
    ],
    ids=range(16),
)
def test_what_would_be_a_guess_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_row_labels_from_r_do_not_hide_the_header(read):
    assert read('"","site","sex"\n"a","B","F"\n"b","C","M"\n').columns.tolist() == [
        "row",
        "site",
        "sex",
    ]


WORDS = st.text('ab é,;|\t"\n', max_size=6).map(lambda middle: f"a{middle}b")
FLOATS = st.floats(-1e15, 1e15)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(WORDS, FLOATS, WORDS), min_size=1, max_size=5), st.sampled_from(",;\t"))
@example([("ab", 1e15, "ab"), ("ab", 0.5000152587890625, "ab")], ",")
@example([("ab", 0.0, "a,\n,b")] * 2, ";")
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, rows, separator):
    content = io.StringIO()
    csv.writer(content, delimiter=separator).writerows([("u", "v", "w"), *rows])
    path = tmp_path_factory.getbasetemp() / "round.csv"
    path.write_bytes(content.getvalue().encode())
    assert list(read_table(path, decimal=".").itertuples(index=False, name=None)) == rows


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.text('a10,;."\n\r -e', max_size=24))
def test_any_text_is_a_table_or_a_plain_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content.encode())
    try:
        table = read_table(path)
    except ValueError as error:
        assert type(error) is ValueError and str(error).endswith(".")
    else:
        assert table.columns.is_unique and all(table.columns)


def test_a_sheets_numbers_keep_their_point_beside_typed_commas(tmp_path):
    pd.DataFrame({"a": [1.234], "b": ["0,5"]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert read_table(tmp_path / "t.xlsx").iloc[0].tolist() == [1.234, 0.5]


def test_a_header_with_a_name_missing_is_not_taken_for_a_title(read):
    with pytest.raises(ValueError, match="Line 1 gives no name to column 2"):
        read("a,,c\nx,y,z\nx,1,2\nx,1,2\n")
