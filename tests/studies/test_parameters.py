import json
import subprocess
import sys

import nbformat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nbformat.v4 import new_code_cell, new_notebook

from transglmc.studies.parameters import Between, check_parameters

DEFAULTS = "draws = 5\nsizes = [1]\nprogress = True"
CHECK = """from transglmc.studies.parameters import check_parameters
check_parameters(globals(), draws=range(1, 101), sizes=[int], progress=bool)
print(draws, sizes, progress)"""


def convert(value, rule):
    namespace = {"x": value}
    check_parameters(namespace, x=rule)
    return namespace["x"]


@pytest.mark.parametrize(
    ("value", "rule", "expected"),
    [
        ("false", bool, False),
        ("[1,2]", [int], [1, 2]),
        ("1, 2", [int], [1, 2]),
        (3, [Between(0)], [3]),
        (1e3, int, 1000),
        (2024, str, "2024"),
        ("[draft]", str, "[draft]"),
        ("1se", ("min", "1se"), "1se"),
        ("null", (None, str), None),
        ("out", (None, str), "out"),
        ("[Target-only, Pooled]", [("Pooled", "Target-only")], ["Target-only", "Pooled"]),
        ('{"site": "HOSP"}', dict, {"site": "HOSP"}),
    ],
)
def test_values_are_converted_and_a_second_check_changes_nothing(value, rule, expected):
    assert repr(convert(value, rule)) == repr(convert(expected, rule)) == repr(expected)


@pytest.mark.parametrize(
    ("value", "rule", "message"),
    [
        (3, range(0, 21, 2), "from 0 to 20 in steps of 2, not 3"),
        (True, int, "a whole number"),
        (2.5, int, "a whole number"),
        (float("nan"), float, "a number"),
        (1.5, Between(0, 1), "from 0 to 1"),
        ("maybe", bool, "true or false"),
        ("[]", [int], "one or more"),
        ("[1, two]", [int], "each a whole number"),
        ("logit", ("binomial", "poisson"), "'binomial' or 'poisson', not 'logit'"),
        (None, str, "text"),
    ],
)
def test_bad_values_are_named(value, rule, message):
    with pytest.raises(ValueError, match=f"x must be .*{message}"):
        convert(value, rule)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.integers() | st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_list_of_numbers_survives_the_command_line(numbers):
    assert convert(json.dumps(numbers), [float]) == numbers


def test_a_readers_own_cells_are_not_parameters():
    history = ["", DEFAULTS, CHECK, "# Parameters\ndrawz = 1", "not python", "draws = 7", CHECK]
    namespace = {"In": history, "drawz": 1, "draws": "7", "sizes": [1], "progress": True}
    check_parameters(namespace, draws=int, sizes=[int], progress=bool)
    assert namespace["draws"] == 7


def papermill(folder, *arguments):
    cells = [new_code_cell(DEFAULTS, metadata={"tags": ["parameters"]}), new_code_cell(CHECK)]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), folder / "in.ipynb")
    command = [sys.executable, "-m", "papermill", "in.ipynb", "out.ipynb", *arguments]
    status = subprocess.run(command, cwd=folder, capture_output=True).returncode
    return status, nbformat.read(folder / "out.ipynb", 4).cells[-1].outputs[0]


def test_papermill_text_becomes_values(tmp_path):
    status, output = papermill(tmp_path, "-p", "sizes", "[1,2]", "-p", "progress", "false")
    assert (status, output.text) == (0, "5 [1, 2] False\n")


def test_papermill_fails_on_a_misspelt_name_and_a_bad_value(tmp_path):
    status, output = papermill(
        tmp_path,
        "-p",
        "size",
        "2",
        "-p",
        "draws",
        "0",
        "-p",
        "sizes",
        "1",
        "-p",
        "progress",
        "true",
    )
    assert status != 0
    assert output.evalue.splitlines() == [
        "This notebook has no parameter size. Did you mean sizes?",
        "draws must be a whole number from 1 to 100, not 0.",
    ]


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("250.00,401.10", ["250.00", "401.10"]),
        ("[250.00, 1e3, True]", ["250.00", "1e3", "True"]),
        ("250.00", ["250.00"]),
        ("'age', 1_000", ["age", "1_000"]),
        ('["a, b", "1.0"]', ["a, b", "1.0"]),
        ("age,weight [kg]", ["age", "weight [kg]"]),
    ],
)
def test_names_stay_as_typed(typed, names):
    notebook = {"drop": typed}
    check_parameters(notebook, drop=(None, [str]))
    assert notebook["drop"] == names
