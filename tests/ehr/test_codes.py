import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transglmc.ehr import interpret_codes
from transglmc.ehr.codes import CATEGORY, LOST, diagnose, equivalences

quick = settings(derandomize=True, deadline=None, max_examples=300)
icd9_codes = st.deferred(lambda: st.sampled_from(sorted(equivalences())))


def dotted(code):
    stem = 4 if code.startswith("E") else 3
    return f"{code[:stem]}.{code[stem:]}".rstrip(".")


@pytest.mark.parametrize(
    ("written", "version", "status", "categories"),
    [
        (" f32.9 ", 10, "valid", ("F32",)),
        ("F329", 10, "valid", ("F32",)),
        ("F32", 10, "valid", ("F32",)),
        ("C4A.9", 10, "valid", ("C4A",)),
        ("T40.4X2A", 10, "valid", ("T40",)),  # retired since 2017
        ("F3.29", 10, "invalid", ()),
        ("311", 10, "invalid", ()),
        ("F32.9", 9, "invalid", ()),
        ("  ", 10, "blank", ()),
        (None, 9, "blank", ()),
        (float("nan"), 9, "blank", ()),
        ("311", 9, "valid", ("F32",)),
        ("V5869", 9, "valid", ("Z79",)),
        ("V5869", 10, "valid", ("V58",)),
        ("E8499", 9, "valid", ("Y92",)),
        ("E8499", 10, "valid", ("E84",)),
        ("300.9", 9, "valid", ("F48", "F99")),
        ("E950.0", 9, "unmapped", ()),
        ("8.45", 9, "recovered", ("A04",)),
        ("305", 9, "recovered", ("F10",)),
        ("305.0", 9, "recovered", ("F10",)),
        ("296.2", 9, "recovered", ("F32",)),
        ("4019.0", 9, "recovered", ("I10",)),
        (311.0, 9, "recovered", ("F32",)),
        ("845", 9, "ambiguous", ()),  # 008.45, a colitis, or 845.00, a sprain
        ("V58", 9, "unmapped", ()),  # cut short, but not by a spreadsheet
    ],
)
def test_meaning(written, version, status, categories):
    row = interpret_codes([written], icd_version=version).iloc[0]
    assert (row["status"], row["categories"]) == (status, categories)


@pytest.mark.parametrize(
    ("code", "version", "aftercare"),
    [
        ("S52.501D", 10, True),
        ("T39.1X2S", 10, True),
        ("S52.501A", 10, False),
        ("S52.501G", 10, True),
        ("S52.501B", 10, False),
        ("G35.D", 10, False),
        ("V54.19", 9, True),
        ("905.0", 9, True),
        ("E950.0", 9, False),  # no mapping at all
    ],
)
def test_aftercare_is_the_seventh_character(code, version, aftercare):
    assert diagnose(code, version).aftercare is aftercare


def test_an_icd9_code_is_aftercare_only_if_every_mapping_is():
    endings = {old: {new[6:] >= "D" for new in news} for old, news in equivalences().items()}
    mixed = [old for old, found in endings.items() if found == {True, False}]
    assert mixed
    assert not any(diagnose(old, 9).aftercare for old in mixed)


def test_every_mapping_is_read():
    assert equivalences()["9654"] == ("T391X1A", "T391X2A", "T391X3A", "T391X4A")


@quick
@given(icd9_codes)
def test_spelling_does_not_matter(code):
    assert diagnose(f" {dotted(code).lower()}\t", 9) == diagnose(code, 9)


def test_a_spreadsheet_never_changes_the_category_of_a_dotted_code():
    for code in filter(str.isdigit, equivalences()):
        eaten = diagnose(f"{float(dotted(code)):g}", 9)
        assert eaten.status == "ambiguous" or eaten.categories == diagnose(code, 9).categories


@quick
@given(st.text() | st.text("0123456789.EVX ", max_size=8), st.sampled_from([9, 10]))
def test_any_text_gives_categories_or_a_reason(text, version):
    meaning = diagnose(text, version)
    assert bool(meaning.categories) != (meaning.status in (*LOST, "blank"))
    assert all(map(CATEGORY.fullmatch, meaning.categories))


def test_unknown_version():
    with pytest.raises(ValueError, match="9 or 10"):
        interpret_codes(["F32"], icd_version=11)
