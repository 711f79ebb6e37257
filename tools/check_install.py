"""Install transglmc outside the checkout, from a wheel and from a git URL, and run a notebook.

Usage: python tools/check_install.py [NOTEBOOK]     (default: the first of the course)

Each route gets a new virtual environment. The git URL installs the last commit, not the work tree.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SMOKE_TEST = """
import pathlib, sys, transglmc, transglmc.data, transglmc.ehr, transglmc.tables
assert pathlib.Path(transglmc.__file__).resolve().is_relative_to(pathlib.Path(sys.prefix).resolve())
assert len(transglmc.data.published("chime_facilities")) == 27
import pandas
draw = transglmc.simulate(2, 2, K=3, p=8, s=3)
table = pandas.DataFrame(draw.X).add_prefix("x").assign(y=draw.y, site=draw.sites)
table.to_csv("t.csv", index=False)
"""


def check(route: str, notebook: Path, folder: Path) -> None:
    """Install by one route: the library alone, then for the commands, then for the notebooks."""
    venv.create(folder / "venv", with_pip=True, symlinks=os.name != "nt")
    interpreter = folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"

    def python(*arguments: str | Path) -> None:
        subprocess.run([interpreter, "-I", *arguments], cwd=folder, check=True)

    pip = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
    if route == "wheel":
        python(*pip, "wheel", "--no-deps", ROOT)
        url = next(folder.glob("transglmc-*.whl")).as_uri()
    else:
        # pip 23, which Python 3.11 brings, refuses a git URL without a host.
        url = "git+" + ROOT.as_uri().replace("file:///", "file://localhost/")
    python(*pip, "install", "-c", ROOT / "constraints.txt", f"transglmc @ {url}")
    python("-c", SMOKE_TEST)
    python(*pip, "install", "-c", ROOT / "constraints.txt", f"transglmc[report] @ {url}")
    command, roles = interpreter.with_name("transglmc"), ["--outcome", "y", "--site", "site"]
    for arguments in (
        ["report", "t.csv", *roles, "--target", "0", "--out", "."],
        ["predict", "model.json", "t.csv", "--out", "scored.csv"],
    ):
        subprocess.run([command, *arguments], cwd=folder, check=True)
    python(*pip, "install", "-c", ROOT / "constraints.txt", f"transglmc[notebooks] @ {url}")
    shutil.copy(notebook, folder)
    python("-m", "papermill", "--no-progress-bar", notebook.name, "executed.ipynb")


def main() -> None:
    """Check both routes, and stop at the first failure."""
    notebook = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "notebooks" / "00_start_here.ipynb"
    if not notebook.is_file():
        sys.exit(f"No such notebook: {notebook}")
    for route in ("wheel", "git URL"):
        with tempfile.TemporaryDirectory() as folder:
            check(route, notebook, Path(folder))
        print(f"{route}: installed, and {notebook.name} ran", flush=True)


if __name__ == "__main__":
    main()
