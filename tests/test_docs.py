"""The README's example runs, and the links of the manual and the notebooks lead somewhere."""

import re
from pathlib import Path

import nbformat
import pytest

import transglmc as tg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def prose(path):
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    cells = nbformat.read(path, as_version=4).cells
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def test_the_readme_example_prints_what_it_says(capsys):
    code = re.search(r"```python\n(.*?)```", prose(PAGES[0]), re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.rpartition("# ")[2].strip()


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=lambda path: path.name)
def test_links_lead_to_files_and_headings(path):
    for link in re.findall(r"\](?:\(|: )(?!https?:)([\w./#-]+)", prose(path)):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_interface_page_has_every_public_name():
    page = prose(ROOT / "docs/interface.md")
    assert not [name for name in tg.__all__ if not re.search(rf"`{name}\b", page)]
