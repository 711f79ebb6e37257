import csv

import pandas as pd

from transglmc.tables import write_csv


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame(
        {"=1+1": [-0.1, 1e-20], "note": [" @SUM(A1)", "<b>é</b>;=2"]}, index=["-x", "$a^$"]
    )
    write_csv(table.rename_axis("+name"), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)) == [
            ["'+name", "'=1+1", "note"],
            ["'-x", -0.1, "' @SUM(A1)"],
            ["$a^$", 1e-20, "<b>é</b>;=2"],
        ]
