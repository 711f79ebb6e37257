import pytest

from transglmc.data import published, results


def test_the_facilities_add_up_to_the_papers_cohort():
    assert published("chime_facilities")["patients"].sum() == 636_758


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="'chime'.*chime_metrics"):
        published("chime")
    with pytest.raises(ValueError, match="data/results"):
        results("../published/chime_metrics")
