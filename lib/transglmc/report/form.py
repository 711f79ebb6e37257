"""A form that takes an uploaded file to a report."""

import tempfile
from collections.abc import Callable
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from transglmc._checks import MAX_SITES, check_site_count
from transglmc.display.widgets import error_html
from transglmc.families import FAMILIES
from transglmc.report.analysis import REPORT_METHODS, analyse
from transglmc.report.page import write_report
from transglmc.tables import read_table
from transglmc.tables.cells import as_text, without_markers
from transglmc.tables.names import sort_labels
from transglmc.tables.preparing import read_sites

__all__ = ["ReportForm"]

_COLUMNS = {
    "outcome": "Outcome column",
    "site": "Site column",
    "exposure": "Exposure column",
    "weight": "Weight column",
    "patient": "Patient column",
}
_LISTS = {"use": "Use only", "drop": "Drop", "text": "Codes, not numbers"}
_READING = {
    "sheet": "Excel sheet",
    "header_row": "Header row",
    "separator": "Separator",
    "decimal": "Decimal mark",
    "encoding": "Encoding",
}


def _field(kind: Any, description: str, **options: Any) -> Any:
    look = {"style": {"description_width": "9.5em"}, "layout": {"width": "23em"}}
    return kind(description=description, **look, **options)


def _rows(fields: Any) -> widgets.HBox:
    return widgets.HBox(list(fields), layout={"flex_flow": "row wrap"})


class ReportForm(widgets.VBox):
    """Upload a file, choose its columns from lists, and write the report to ``folder``."""

    def __init__(self, folder: str | PathLike[str] = "output") -> None:
        self.upload = widgets.FileUpload(description="Upload a file", layout={"width": "14em"})
        self.button = widgets.Button(
            description="Write the report", button_style="primary", disabled=True
        )
        self.status, self.report = widgets.HTML("No file yet."), widgets.HTML()
        self.status.add_class("mathjax_ignore")
        columns = {name: _field(widgets.Dropdown, label) for name, label in _COLUMNS.items()}
        families = [("Infer it", None), *((f, f) for f in FAMILIES)]
        self.fields = {
            "outcome": columns.pop("outcome"),
            "event": _field(widgets.Dropdown, "Event value"),
            "site": columns.pop("site"),
            "target": _field(widgets.Dropdown, "Target site"),
            "family": _field(widgets.Dropdown, "Family", options=families),
            "method": _field(widgets.Dropdown, "Method", options=REPORT_METHODS),
            **columns,
            **{name: _field(widgets.SelectMultiple, label) for name, label in _LISTS.items()},
        }
        self.folder = _field(widgets.Text, "Output folder", value=str(folder))
        self.reading = {
            name: _field(widgets.Text, label, placeholder="detect", continuous_update=False)
            for name, label in _READING.items()
        }
        more = widgets.Accordion([_rows(self.reading.values())], titles=["How to read the file"])
        choices = _rows([*self.fields.values(), self.folder])
        super().__init__([self.upload, more, choices, self.button, self.status, self.report])

        self._table: Any = None
        for control in self.upload, *self.reading.values():
            control.observe(self._guarded(self._open), "value")
        self.fields["site"].observe(self._guarded(self._list_sites), "value")
        self.fields["outcome"].observe(self._guarded(self._list_events), "value")
        self.button.on_click(self._guarded(self._write))

    def __repr__(self) -> str:  # all that GitHub and nbviewer can show of a widget
        return "Run this notebook in JupyterLab to use the form."

    def _guarded(self, step: Callable[[], None]) -> Callable[[Any], None]:
        """Show a step's error in the form: Jupyter would only log it."""

        def run(_: Any) -> None:
            try:
                step()
            except Exception as error:
                self.status.value = error_html(error)
            self.button.disabled = self._table is None

        return run

    def _options(self) -> dict[str, Any]:
        options = {name: field.value for name, field in self.reading.items() if field.value}
        if "header_row" in options:
            if not options["header_row"].strip().isdecimal():
                raise ValueError("The header row must be a line number, such as 3.")
            options["header_row"] = int(options["header_row"])
        return options

    def _with_file(self, use: Callable[[Path], Any]) -> Any:
        """Call ``use`` on a private copy of the upload, which is deleted straight after."""
        file = self.upload.value[0]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / Path(file["name"]).name
            path.write_bytes(file["content"])
            return use(path)

    def _open(self) -> None:
        if not self.upload.value:
            return
        self._table, self.report.value, self.status.value = None, "", "<i>Reading…</i>"
        self._table = self._with_file(lambda path: read_table(path, text=True, **self._options()))
        names = list(self._table.columns.unique())
        for name in _COLUMNS:
            self._offer(name, "Choose" if name in ("outcome", "site") else "None", names)
        for name in _LISTS:
            self.fields[name].options = names
        self._list_events()
        self._list_sites()

    def _offer(self, name: str, default: str, values: list[str]) -> None:
        """Set a list's options, and keep its choice if that is still among them."""
        field = self.fields[name]
        chosen = field.value
        field.options = [(f"({default})", None), *((value, value) for value in values)]
        field.index = values.index(chosen) + 1 if chosen in values else 0

    def _values(self, role: str) -> list[str]:
        name = self.fields[role].value
        if self._table is None or name not in self._table:
            return []
        column = self._table[name]
        values = read_sites(column) if role == "site" else without_markers(as_text(column))
        return list(values.dropna().unique())

    def _list_events(self) -> None:
        values = sorted(self._values("outcome"))
        self._offer("event", "The last in order", values if len(values) == 2 else [])

    def _list_sites(self) -> None:
        labels = sort_labels(self._values("site"))
        self._offer("target", "Every site", labels if len(labels) <= MAX_SITES else [])
        check_site_count(len(labels), "the site column")
        if self._table is not None:
            name, (rows, columns) = escape(self.upload.value[0]["name"]), self._table.shape
            self.status.value = f"{name} has {rows:,} rows and {columns:,} columns."

    def _write(self) -> None:
        choices = {name: field.value for name, field in self.fields.items()}
        if choices["outcome"] is None or choices["site"] is None:
            raise ValueError("Choose the outcome column and the site column.")
        choices |= {"use": choices["use"] or None, "read_options": self._options()}
        Path(self.folder.value).expanduser().mkdir(parents=True, exist_ok=True)  # fail before a fit
        self.button.disabled, self.report.value = True, ""
        self.status.value = "<i>Fitting… A large file takes a few minutes.</i>"
        analysis = self._with_file(lambda path: analyse(path, **choices, progress=False))
        page, *others = write_report(analysis, self.folder.value)
        self.status.value = f"Wrote {escape(str(page))}, and {len(others)} more files beside it."
        self.report.value = (
            '<iframe title="Report" sandbox style="width:100%;height:45em;border:1px solid #ddd" '
            f'srcdoc="{escape(page.read_text(encoding="utf-8"))}"></iframe>'
        )
