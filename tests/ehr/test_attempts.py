from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest
import simple_icd_10_cm as cm

from transglmc import ehr
from transglmc.ehr.codes import equivalences

LISTS = (files("transglmc.ehr") / "attempt_codes.toml").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def described():
    """Every billable injury and external-cause code, with its official description."""
    codes = [c for c in cm.get_all_codes() if c[0] in "RTXYZ" and "-" not in c and cm.is_leaf(c)]
    table = ehr.interpret_codes(codes, icd_version=10)
    return table.assign(text=[cm.get_description(code).lower() for code in codes])


def test_self_harm_agrees_with_the_official_descriptions(described):
    says_so = described["text"].str.contains("intentional self-harm|^intentional coll|^suicide")
    initial = described["text"].str.contains("initial encounter")
    assert described["self_harm"].sum() > 300
    assert described.loc[described["self_harm"] != (says_so & initial), "code"].tolist() == []


def test_poisonings_agree_with_the_official_descriptions(described):
    drugs = described[described["code"].str[:3].between("T36", "T50")]
    poisoning = drugs["text"].str.contains("^poisoning.*initial encounter")
    assert drugs.loc[drugs["injury"] != poisoning, "code"].tolist() == []


@pytest.mark.parametrize(
    ("version", "dx", "by_code", "by_combination"),
    [
        (10, "T40.4X2A", True, False),  # retired since 2017
        (10, "T40.7X2A", True, False),
        (10, "T14.91", True, False),
        (10, "T14.91XA", True, False),
        (10, "I10 T14.91XD", False, False),
        (10, "T39.92XA", True, False),
        (10, "T43.621A", False, False),  # this fifth character names the drug
        (10, "T43.62", False, False),
        (10, "R45.88 Z91.5 R45.851", False, False),
        (10, "T42.4X1A F32.9", False, True),
        (10, "F60.3 S61.512A", False, True),
        (10, "T71.161A F43.21", False, True),
        (10, "T51.0X1A F20.9", False, True),
        (10, "T42.4X2A F31.9", True, True),
        (10, "T42.4X5A F32.9", False, False),  # adverse effect
        (10, "T42.4X6A F32.9", False, False),  # underdosing
        (10, "T39.95XA F32.9", False, False),
        (10, "S61.012A F32.9", False, False),  # thumb
        (10, "F32.9 S51.809D", False, False),
        (10, "T42.4X1A F41.9", False, False),
        (9, "965.4", False, False),  # one of its mappings is self-harm
        (9, "965.4 E950.0", True, False),
        (9, "E950", True, False),
        (9, "311 E959", False, False),  # late effect
        (9, "965.4 296.20", False, True),
        (9, "881.02 301.83", False, True),
        (9, "994.7 309.0", False, True),
        (9, "995.20 311", False, False),
    ],
)
def test_definitions(table, version, dx, by_code, by_combination):
    flags = ehr.flag_visits(table({"dx": dx, "icd_version": version})).iloc[0]
    assert (flags["attempt_by_code"], flags["attempt_by_combination"]) == (by_code, by_combination)


def test_icd9_attempts_are_flagged_before_mapping():
    codes = ehr.interpret_codes(equivalences(), icd_version=9).set_index("code")
    flagged = codes[codes["self_harm"]]
    assert set(flagged.index) == {c for c in codes.index if c.startswith("E95")} - {"E959"}
    assert (flagged["status"] == "unmapped").sum() == 21


def test_a_combination_needs_one_visit(table):
    visits = table({"dx": "T42.4X1A"}, {"dx": "F32.9"})
    assert not ehr.flag_visits(visits)["attempt_by_combination"].any()


def test_the_lists_can_be_replaced(table, tmp_path):
    path = tmp_path / "codes.toml"
    path.write_text(LISTS.replace('self_harm = ["X71-X83", "T14.91"]', 'self_harm = ["r45.88"]'))
    visits = table({}, {"date": "2017-03-01", "dx": "R45.88"})
    assert ehr.build_cohort(visits).y.tolist() == [0]
    assert ehr.build_cohort(visits, attempt_codes=path).y.tolist() == [1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[icd9]", "[icd9", "not TOML"),
        ("[icd9]", "[icd8]", r"\[icd9\]"),
        ('"881"', "881", "881"),
        ('"960-979"', '"979-960"', "979-960"),
        ('["E950-E958"]', '"E950"', "must be a list"),
    ],
)
def test_faulty_lists(tmp_path, old, new, message):
    (tmp_path / "codes.toml").write_text(LISTS.replace(old, new))
    with pytest.raises(ValueError, match=message):
        ehr.interpret_codes([], icd_version=9, attempt_codes=tmp_path / "codes.toml")


def test_every_seventh_character_means_what_the_official_description_says():
    codes = [c for c in cm.get_all_codes(False) if len(c) == 7 and "-" not in c and cm.is_leaf(c)]
    text = pd.Series([cm.get_description(code).lower() for code in codes])
    later = text.str.contains("subsequent encounter|sequela")
    assert later.sum() > 30_000
    assert ehr.interpret_codes(codes, icd_version=10)["aftercare"].equals(later)


def test_icd9_aftercare_for_a_healing_fracture():
    codes = [f"V54.1{digit}" for digit in "012345679"]
    assert ehr.interpret_codes(codes, icd_version=9)["aftercare"].all()


def test_a_first_visit_for_an_open_fracture_can_be_an_injury(tmp_path):
    (path := tmp_path / "codes.toml").write_text(LISTS.replace('"S51"', '"S52"'))
    codes = ["S52.501A", "S52.501B", "S52.501C", "S52.501G"]
    found = ehr.interpret_codes(codes, icd_version=10, attempt_codes=path)
    assert found["injury"].tolist() == [True, True, True, False]


def test_the_manual_lists_each_disorder_on_which_the_two_versions_disagree():
    old = ehr.interpret_codes(equivalences(), icd_version=9).set_index("code")["disorder"]
    mapped = {code for codes in equivalences().values() for code in codes}
    new = ehr.interpret_codes(mapped, icd_version=10).set_index("code")["disorder"]
    differ = {code for code, to in equivalences().items() if any(new[c] != old[code] for c in to)}
    assert differ == {"2948", "2982", "30151", "30921", "30922", "30923", "30929"}
    manual = (Path(__file__).parents[2] / "docs/chime.md").read_text(encoding="utf-8")
    assert all(f"{code[:3]}.{code[3:]}" in manual for code in differ)
