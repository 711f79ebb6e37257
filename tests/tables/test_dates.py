import datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transglmc.tables import parse_dates

LAYOUTS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%d.%m.%Y 23:59", "%d%b%Y:01:02:03", "%B %d, %Y"]
LAYOUTS += ["%Y-%m-%dT23:30:00-05:00", "%d-%b-%Y 1:05 PM"]
DATES = st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(DATES, st.sampled_from(LAYOUTS)), min_size=1))
def test_written_dates_are_read_back(dates):
    column = pd.Series([day.strftime(layout) for day, layout in dates])
    assert parse_dates(column, day_first=True).dt.date.tolist() == [day for day, _ in dates]


@pytest.mark.parametrize(
    ("other", "day_first", "month"),
    [("13/02/2024", None, 2), ("2/13/2024", None, 1), ("", True, 2), ("NA", False, 1)],
)
def test_the_order_comes_from_other_cells_or_the_option(other, day_first, month):
    dates = parse_dates(pd.Series(["01/02/2024", other], index=[9, 4]), day_first=day_first)
    assert dates[9].month == month
    assert pd.isna(dates[4]) == (day_first is not None)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/03/2024", "01/02/2024"], "row 2, holds '01/02/2024'.*day_first="),
        (["13/02/2024", "02/13/2024"], "both orders"),
        (["2024-01-31", "2024-01-31", "2023-02-29"], "'day', data row 3, holds '2023-02-29'"),
        (["31/01/24"], "four digits"),
        ([45322], "45322"),
        (["2024-01"], "cannot be read"),
    ],
)
def test_doubtful_dates_are_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        parse_dates(pd.Series(cells, name="day"))


@pytest.mark.parametrize(
    "cell", [pd.Timestamp("2024-01-31 23:30-05:00"), datetime.date(2024, 1, 31), 20240131]
)
def test_typed_dates_keep_their_calendar_day(cell):
    assert parse_dates(pd.Series([cell, None])).tolist() == [pd.Timestamp("2024-01-31"), pd.NaT]
