import subprocess
import sys
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_notebook

TOOL = Path(__file__).parents[2] / "tools" / "run_notebooks.py"
KEPT = {"alt": ["A figure"], "tags": ["x"]}


def test_runs_are_identical_and_a_failing_notebook_is_left_alone(tmp_path):
    slider = "import ipywidgets\nipywidgets.interact(lambda x: print(x), x=3)\nprint()"
    sources = {"a": [slider, "6 * 7", "6 * 7"], "bad": ["1 / 0"], "b": [slider, "6 * 7", "6 * 7"]}
    paths = [tmp_path / f"{name}.ipynb" for name in sources]
    for path, cells in zip(paths, sources.values(), strict=True):
        cells = [new_code_cell(cell, metadata=KEPT | {"papermill": {}}) for cell in cells]
        nbformat.write(new_notebook(cells=cells, metadata={"origin": str(path)}), path)
    first, bad, second = paths
    before = bad.read_text()

    run = subprocess.run(
        [sys.executable, TOOL, *paths], capture_output=True, text=True, timeout=300
    )

    assert run.returncode == 1 and "left unchanged: bad.ipynb" in run.stderr
    assert bad.read_text() == before
    assert first.read_text() == second.read_text()
    cells = nbformat.read(first, 4).cells
    assert cells[1].outputs[0].data == {"text/plain": "42"}
    assert cells[1].metadata == KEPT
    assert len({cell.id for cell in cells}) == 3
