"""An analysis as files: one HTML page that needs no network, the coefficients and the models."""

import base64
import copy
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
from transglmc.families import get_family
from transglmc.report import figures, sections
from transglmc.report.analysis import Analysis
from transglmc.report.markup import SMALLEST_SHOWN, paragraph
from transglmc.tables.writing import write_csv, writing_together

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
.report img { max-width: 100%; vertical-align: top }
.report td { white-space: nowrap }
.report .prose td:last-child { white-space: normal; min-width: 14rem }
.report summary { cursor: pointer; color: #05608f; margin: 0.5rem 0 }
.report :is(.answer, .caution) { padding: 0.6rem 1rem; border-left: 4px solid }
.report .answer b:first-child { display: block; font-size: 1.2rem }
.report .answer { background: #eef5fa; border-color: #0072b2 }
.report .caution { background: #fdf6e7; border-color: #e69f00 }
@media print {
  .report { font-size: 10.5pt; margin: 0; max-width: none }
  .report table { display: table; font-size: 8.5pt }
  .report td { white-space: normal }
  .report img { zoom: 0.74 }
  .report :is(tr, img, .answer, .caution) { break-inside: avoid }
  .report :is(h2, h3) { break-after: avoid }
  .report ::details-content { content-visibility: visible }
}
"""


def write_report(analysis: Analysis, folder: str | PathLike[str]) -> list[Path]:
    """Write ``report.html``, ``coefficients.csv`` and ``model.json``, replacing earlier ones.

    Parameters
    ----------
    analysis : Analysis
        With several targets, each has its own ``model-NUMBER-LABEL.json``. For Multi-site, a last
        ``model.json`` then serves every site.
    folder : str or path
        It is made if need be. A failure leaves its files as they were.

    Returns
    -------
    list of Path
        The files, in that order.
    """
    folder = Path(folder).expanduser()
    names = dict.fromkeys(analysis.models, "model.json")
    if len(names) > 1:
        safe = (re.sub(r"[^A-Za-z0-9]+", "_", target)[:40] for target in names)
        names = {
            t: f"model-{n}-{s}.json" for n, (t, s) in enumerate(zip(names, safe, strict=True), 1)
        }
    models = {names[target]: model for target, model in analysis.models.items()}
    if len(names) > 1 and analysis.is_nested:
        models["model.json"] = everyone = copy.deepcopy(next(iter(models.values())))
        everyone[-1].set_params(target=None)._aim()
    with plt.rc_context():
        use_style()
        page = _page(analysis, names)
    with writing_together(folder) as draft:
        for name, model in models.items():
            save(model, draft / name)
        write_csv(_coefficients(analysis), draft / "coefficients.csv")
        (draft / "report.html").write_bytes(page.encode())
    return [folder / name for name in ("report.html", "coefficients.csv", *models)]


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


def _image(figure: Figure, title: str) -> str:
    axes = filter(None, (figure.axes[0].get_ylabel(), figure.axes[0].get_xlabel()))
    description = escape(f"{title}. {', against '.join(axes)}")
    png = BytesIO()
    plt.close(figure)
    figure.savefig(png, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" width="{90 * figure.get_figwidth():.0f}" src="{source}">\n'


def _images(panels: figures.Panels, *size: tuple[float, float]) -> str:
    """Draw each panel by itself, so that a narrow screen can stack them."""
    return "".join(_image(figures.draw({t: panel}, *size), t) for t, panel in panels.items())


def _details(analysis: Analysis, target: Hashable, drawn: bool) -> dict[str, str]:
    """Return the parts that concern one target, by their headings."""
    parts = {"On held-out rows": str(sections.comparison(analysis, target))}
    if drawn and analysis.evidence(target) >= SMALLEST_SHOWN:
        parts["On held-out rows"] += _images(figures.held_out_panels(analysis, target)) + paragraph(
            f"The held-out rows of all splits are drawn together. The band and the boxes are of "
            f"{analysis.settings['method']}. A calibrated model follows the dotted diagonal."
        )
        if get_family(analysis.data.family).has_classes:
            parts["Would it help a decision?"] = paragraph(
                "Acting at a risk of 10% values one event found as much as nine needless actions. "
                "Net benefit counts the events found, less the needless actions at that rate. A "
                "model is of use where its curve lies above both black lines."
            ) + _image(figures.plot_decisions(analysis, target), "Decision curves")
    parts["The model"] = sections.borrowing(analysis, target) + sections.coefficients(
        analysis, target
    )
    if drawn:
        parts["The model"] += _image(
            figures.plot_coefficients(analysis, target), "The largest slopes"
        )
    return parts


def _headed(parts: dict[str, str], tag: str) -> str:
    return "".join(f"<{tag}>{title}</{tag}>\n{part}" for title, part in parts.items())


def _site_by_site(analysis: Analysis, files: dict[Hashable, str]) -> str:
    drawn = next(iter(analysis.models.values()))[-1].sites_["rows"].nlargest(MOST_DRAWN).index
    html = paragraph(f"The {MOST_DRAWN} largest sites have figures.") * (len(drawn) < len(files))
    for target, file in files.items():
        html += (
            f"<details><summary>{escape(str(target))}</summary>{sections.answer(analysis, target)}"
            f"{_headed(_details(analysis, target, target in drawn), 'h3')}"
            f"<p>The model is in {file}.</p></details>\n"
        )
    return html


def _page(analysis: Analysis, files: dict[Hashable, str]) -> str:
    settings, (target, *others) = analysis.settings, analysis.models
    where = f"each {settings['site']}" if others else f"{settings['site']} = {target}"
    title = escape(f"Predicting {settings['outcome']} at {where}")
    lead = sections.overview(analysis) if others else sections.answer(analysis, target)
    own = (
        {"Site by site": _site_by_site(analysis, files)}
        if others
        else _details(analysis, target, True)
    )
    *first, last = own.items()
    forests = _images(*figures.site_panels(analysis)) + paragraph(
        "Sites with a masked count are in the average, but are not drawn."
    )
    parts = {"Who is in the data": sections.reading(analysis), **dict(first)}
    parts |= dict([("Across sites", sections.new_sites(analysis) + forests), last])
    chosen = (f"{k}: {v}" for k, v in settings.items() if v is not None and v not in ((), [], {}))
    models = "each site has a model file" if others else "model.json holds the model"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head>
<body><main class="report"><h1>{title}</h1>
{lead}
<p>The model is {settings["method"]}. This is a research model, not a clinical tool.</p>
{_headed(parts, "h2")}
<h2>Files and settings</h2>
<p>Beside this page, coefficients.csv has every coefficient, and {models} for scoring new rows.
A model file has every site's counts without masking.</p>
<p>Made by transglmc {version("transglmc")}, with {escape("; ".join(chosen))}.</p>
</main></body></html>
"""
