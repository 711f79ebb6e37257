"""An analysis as files: one HTML page that needs no network, the coefficients and the models."""

import base64
import re
from collections.abc import Hashable
from html import escape
from importlib.metadata import version
from io import BytesIO
from os import PathLike
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from transglmc.display.style import use_style
from transglmc.estimators.saving import save
from transglmc.report import sections
from transglmc.report.analysis import Analysis
from transglmc.report.figures import plot_coefficients, plot_held_out
from transglmc.report.verdict import verdict
from transglmc.tables.writing import write_atomically, write_csv

__all__ = ["show_report", "write_report"]

MOST_DRAWN = 12  # targets with figures; the largest come first
_STYLE = """
.report { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white;
          max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
.report h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.report table { border-collapse: collapse; margin: 1rem 0; font-size: 0.88rem; display: block;
                overflow-x: auto; font-variant-numeric: tabular-nums }
.report :is(th, td) { padding: 0.2rem 0.7rem; text-align: left; border-bottom: 1px solid #e5e5e5 }
.report tbody th { font-weight: normal }
.report img { max-width: 100% }
.report summary { cursor: pointer; color: #05608f; margin: 0.5rem 0 }
.report :is(.answer, .caution) { padding: 0.6rem 1rem; border-left: 4px solid }
.report .answer { font-size: 1.15rem; background: #eef5fa; border-color: #0072b2 }
.report .caution { background: #fdf6e7; border-color: #e69f00 }
"""


def write_report(analysis: Analysis, folder: str | PathLike[str]) -> list[Path]:
    """Write ``report.html``, ``coefficients.csv`` and ``model.json``, replacing earlier ones.

    Parameters
    ----------
    analysis : Analysis
        With several targets, each has its own ``model-NUMBER-LABEL.json``.
    folder : str or path
        It is made if need be.

    Returns
    -------
    list of Path
        The files, in that order.
    """
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    names = dict.fromkeys(analysis.models, "model.json")
    if len(names) > 1:
        safe = (re.sub(r"[^A-Za-z0-9]+", "_", target)[:40] for target in names)
        names = {
            t: f"model-{n}-{s}.json" for n, (t, s) in enumerate(zip(names, safe, strict=True), 1)
        }
    page = _page(analysis, names)
    for target, name in names.items():
        save(analysis.models[target], folder / name)
    write_csv(_coefficients(analysis), folder / "coefficients.csv")
    write_atomically(folder / "report.html", page.encode())
    return [folder / name for name in ("report.html", "coefficients.csv", *names.values())]


def show_report(path: str | PathLike[str]) -> sections.Html:
    """Return a report that `write_report` wrote, folded, for a notebook to show.

    Parameters
    ----------
    path : str or path
        Its ``report.html``.
    """
    page = Path(path).expanduser().read_text(encoding="utf-8")
    body = page[page.index("<main") : page.rindex("</main>")] + "</main>"
    return sections.Html(
        f"<details><summary>Show the report</summary><style>{_STYLE}</style>{body}</details>"
    )


def _coefficients(analysis: Analysis) -> pd.DataFrame:
    tables = {}
    for target, (_, model) in analysis.models.items():
        table = analysis.intervals[target].copy()
        table.insert(0, "coefficient", model.coef_)
        intercept = pd.DataFrame({"coefficient": model.intercept_}, ["(intercept)"])
        heights = analysis.curve_heights(target).add_prefix("(curve) ").to_frame("coefficient")
        tables[target] = pd.concat([intercept, table, heights])
    # A spreadsheet would take -inf for a formula.
    table = pd.concat(tables, names=["site", "predictor"])
    return table.replace([-float("inf"), float("inf")], float("nan"))


def _image(figure: Figure, description: str) -> str:
    png = BytesIO()
    plt.close(figure)
    figure.savefig(png, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" width="{90 * figure.get_figwidth():.0f}" src="{source}">\n'


def _details(analysis: Analysis, target: Hashable, heading: str, drawn: bool) -> str:
    curves = slopes = ""
    if drawn:
        with plt.rc_context():
            use_style()
            curves = _image(plot_held_out(analysis, target), "Held-out predictions of all splits")
            slopes = _image(plot_coefficients(analysis, target), "The largest slopes")
        curves += "<p>The held-out rows of all splits are drawn together.</p>\n"
    parts = {
        "On held-out rows": sections.comparison(analysis, target) + curves,
        "Sites borrowed from": sections.borrowing(analysis, target),
        "Coefficients": sections.coefficients(analysis, target) + slopes,
    }
    return "".join(f"<{heading}>{title}</{heading}>\n{part}" for title, part in parts.items())


def _page(analysis: Analysis, files: dict[Hashable, str]) -> str:
    settings, targets = analysis.settings, list(analysis.models)
    where = (
        f"{settings['site']} = {targets[0]}" if len(targets) == 1 else f"each {settings['site']}"
    )
    title = escape(f"Predicting {settings['outcome']} at {where}")
    if len(targets) == 1:
        lead = sections.answer(analysis, targets[0])
        details = _details(analysis, targets[0], "h2", True)
    else:
        drawn = analysis.models[targets[0]][-1].sites_["rows"].nlargest(MOST_DRAWN).index
        lead, details = sections.overview(analysis), "<h2>Site by site</h2>\n"
        if len(drawn) < len(targets):
            details += f"<p>The {MOST_DRAWN} largest sites have figures.</p>\n"
        for target in targets:
            details += (
                f"<details><summary>{escape(target)}: {verdict(analysis, target)[0].lower()}"
                f"</summary>{sections.answer(analysis, target)}"
                f"{_details(analysis, target, 'h3', target in drawn)}"
                f"<p>The model is in {files[target]}.</p></details>\n"
            )
    chosen = (f"{k}: {v}" for k, v in settings.items() if v is not None and v not in ((), [], {}))
    models = "model.json holds the model" if len(targets) == 1 else "each site has a model file"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head>
<body><main class="report"><h1>{title}</h1>
{lead}
<p>The method is {settings["method"]}. This is a research model, not a clinical tool.</p>
<h2>What was read</h2>
{sections.reading(analysis)}
{details}
<h2>Files and settings</h2>
<p>Beside this page, coefficients.csv has every coefficient, and {models} for scoring new rows.</p>
<p>Made by transglmc {version("transglmc")}, with {escape("; ".join(chosen))}.</p>
</main></body></html>
"""
