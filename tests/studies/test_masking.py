import pandas as pd
import pytest

from transglmc.studies.masking import mask_small_counts


@pytest.mark.parametrize("dtype", ["float64", "Int64"])
def test_only_small_positive_counts_in_the_named_columns_are_masked(dtype):
    table = pd.DataFrame({"events": [0, 1, 10, 11, None], "site": range(5)}, dtype=dtype)
    before = table.copy()
    masked = mask_small_counts(table, ["events"])
    assert masked["events"].tolist()[:4] == [0, "<11", "<11", 11]
    assert pd.isna(masked["events"][4])
    pd.testing.assert_series_equal(masked["site"], table["site"])
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(mask_small_counts(table, "events", below=0), before)


@pytest.mark.parametrize(("column", "message"), [("n", "No column 'n'"), ("a", "hold counts")])
def test_a_column_that_cannot_be_masked_is_an_error(column, message):
    with pytest.raises(ValueError, match=message):
        mask_small_counts(pd.DataFrame({"a": ["3"]}), column)
