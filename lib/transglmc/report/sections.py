"""The report's sentences and tables, as HTML that a notebook can show too."""

from collections.abc import Hashable, Iterable
from html import escape

import numpy as np
import pandas as pd

from transglmc.families import get_family
from transglmc.report.analysis import BASELINES, Analysis
from transglmc.report.verdict import LOSSES, can_tell, loss_difference, standing, verdict

__all__ = ["answer", "borrowing", "coefficients", "comparison", "overview", "reading"]

FOLD_ABOVE = 30  # rows of a table
METRICS = {
    "log_loss": "Log loss",
    "brier": "Brier score",
    "auroc": "AUROC",
    "auprc": "AUPRC",
    "deviance": "Mean deviance",
    "mse": "Mean squared error",
    "mae": "Mean absolute error",
}
AGAINST_POOLING = {
    "better": "It did better than simply pooling all sites.",
    "worse": "Simply pooling all sites did better than this model.",
    "the same": "Simply pooling all sites did just as well.",
    "not clear": "It was not clearly better or worse than simply pooling all sites.",
}


class Html(str):
    """Markup with the user's text escaped. A notebook shows it, and reads no formula in it."""

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self}</div>'

    def __repr__(self) -> str:
        return "<part of the report>"


def _has_events(analysis: Analysis) -> bool:
    return get_family(analysis.data.family).has_events


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>\n"


def _cautions(texts: Iterable[str]) -> str:
    short = (text if len(text) < 500 else text[:500] + "…" for text in texts)
    return "".join(f'<p class="caution"><b>Caution.</b> {escape(text)}</p>\n' for text in short)


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0:#.3g}" if value else "0"


def _table(table: pd.DataFrame, what: str | None = None) -> str:
    """Write a table. A long one is folded away, if told ``what`` its rows are."""
    cells = table.map(lambda v: _number(v) if isinstance(v, float) else str(v))
    with pd.option_context("display.max_colwidth", None):
        html = cells.rename_axis(index=None, columns=table.index.name).to_html(border=0)
    if what is None or len(table) <= FOLD_ABOVE:
        return html
    return f"<details><summary>Show the {len(table):,} {what}</summary>{html}</details>\n"


def reading(analysis: Analysis) -> Html:
    """Say what was read, left out, filled and encoded, and what the fits warned of."""
    encoder, model = next(iter(analysis.models.values()))
    summary = encoder.summary_.rename(columns=str.capitalize).rename_axis("Column")
    used, sites = summary["Features"] > 0, model.sites_
    eventless = f", {sum(sites.events == 0)} without an event" * _has_events(analysis)
    notes = [
        *analysis.data.notes,
        f"{sites['rows'].sum():,} rows are used, at {len(sites):,} sites{eventless}.",
        f"{used.sum():,} columns became {summary['Features'].sum():,} numeric predictors, with "
        f"{summary['Missing'][used].sum():,} gaps filled or marked.",
        *(f"Column {name!r} was left out ({kind})." for name, kind in summary.Kind[~used].items()),
    ]
    items = "".join(f"<li>{escape(note)}</li>\n" for note in notes)
    cautions = (text for text in analysis.cautions if text not in analysis.caution_targets)
    return Html(f"<ul>{items}</ul>{_cautions(cautions)}{_table(summary, 'columns')}")


def answer(analysis: Analysis, target: Hashable) -> Html:
    """Say in one sentence whether transfer helped, and in another how plain pooling did."""
    short, reason = verdict(analysis, target)
    name = f"site {target}" if str(target).isdecimal() else str(target)
    html = f'<p class="answer">Did borrowing help {escape(name)}? <b>{short}</b>: {reason}.</p>\n'
    if can_tell(analysis, target):
        html += _paragraph(AGAINST_POOLING[standing(analysis, target, "Pooled")])
    return Html(html)


def _difference(analysis: Analysis, target: Hashable, baseline: str) -> str:
    """Write a difference and its limits to one place more than the losses themselves."""
    loss = analysis.scores[LOSSES[analysis.data.family]].median()
    places = max(3 - int(np.floor(np.log10(loss))), 0) if loss > 0 else 4
    mean, lower, upper, _ = loss_difference(analysis, target, baseline)
    return f"{mean:z,.{places}f} ({lower:z,.{places}f} to {upper:z,.{places}f})"


def comparison(analysis: Analysis, target: Hashable) -> Html:
    """Tabulate the held-out metrics, and the differences in loss with their intervals."""
    scores = analysis.scores[analysis.scores["site"] == target]
    family, method = analysis.data.family, analysis.settings["method"]
    metrics = [name for name in METRICS if name in scores]
    if LOSSES[family] == "mse":
        metrics.remove("deviance")  # the same again
    table = scores.groupby("method", sort=False)[metrics].mean().rename(columns=METRICS)
    loss = METRICS[LOSSES[family]].lower()
    events = f", {scores['events'].mean():.1f} with an event" * _has_events(analysis)
    parts = [
        _paragraph(
            f"Each of {analysis.settings['splits']} random splits holds out a fifth of every site: "
            f"here {scores['rows'].mean():,.0f} rows on average{events}. Everything, the filling "
            "of gaps included, is learned again from the other rows. Target-only uses this site "
            "alone. Pooled gives all sites the same slopes, and each its own intercept."
        ),
        _table(table.rename_axis("Mean over splits")),
    ]
    if not can_tell(analysis, target):
        return Html("".join(parts) + _cautions(["These scores rest on too little to rank them."]))
    rows = {
        f"{method} minus {b}": (_difference(analysis, target, b), standing(analysis, target, b))
        for b in BASELINES
    }
    columns = [f"Difference in {loss} (95% interval)", "Result"]
    parts.append(_table(pd.DataFrame.from_dict(rows, orient="index", columns=columns)))
    note = f"A lower {loss} is better. The intervals allow for the overlap between splits."
    return Html("".join(parts) + _paragraph(note))


def borrowing(analysis: Analysis, target: Hashable) -> Html:
    """List the sites, largest first, with the part that each plays in the target's model."""
    model = analysis.models[target][-1]
    cluster = [site for site in getattr(model, "cluster_", []) if site != target]
    roles = dict.fromkeys(model.informative_, "borrowed from")
    roles |= dict.fromkeys(cluster, "borrowed from, and in its cluster") | {target: "the target"}
    table = model.sites_.sort_values("rows", ascending=False, kind="stable")
    table = table.assign(role=[roles.get(site, "left out") for site in table.index])
    table = table.drop(columns=["events"] * (not _has_events(analysis)))
    rows, others = model.sites_["rows"], len(table) - 1
    text = (
        f"The final model borrows from {len(model.informative_)} of the {others} other sites: "
        f"{rows[model.informative_].sum():,} rows, beside the site's own {rows[target]:,}."
    )
    if len(cluster) == others:
        text += " All are in its cluster: none was shown to "
        text += "stand apart." if analysis.is_nested else "have other slopes."
    elif hasattr(model, "cluster_"):
        alike = "have similar slopes" if analysis.is_nested else "share its slopes"
        text += f" Sites in its cluster are taken to {alike}: {len(cluster) or 'none'}."
    table = table.rename(columns=str.capitalize).rename_axis("Site")
    cautions = (text for text, site in analysis.caution_targets.items() if site == target)
    return Html(_paragraph(text) + _cautions(cautions) + _table(table, "sites"))


def coefficients(analysis: Analysis, target: Hashable) -> Html:
    """Tabulate the slopes in their own units, with their intervals."""
    model, found = analysis.models[target][-1], analysis.intervals[target]
    known = np.isfinite(found["lower"])
    table = pd.DataFrame({"In the model": model.coef_}, found.index.rename("Predictor"))
    columns = [analysis.estimate_name, "Lower", "Upper"]
    table[columns] = found[["estimate", "lower", "upper"]].where(known)
    basis = "this site's own rows support"
    if analysis.is_nested:
        basis = "all sites' rows say of this one, allowing for how sites differ"
    p_values = found["p_value"].map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
    text = (
        f"Slopes are {get_family(model.family).slopes} per unit; the intercept is "
        f"{_number(model.intercept_)}. The model predicts with shrunken, partly borrowed slopes. "
        f"The {analysis.estimate_name.lower()} ones and their 95% intervals show what {basis}, so "
        "the two can differ. They are associations, with no correction for multiple tests."
    )
    if analysis.is_nested:
        text += " They are too narrow if this site is unlike the others, and too small to show it."
    if not known.all():
        text += (
            f" This site's rows give no interval for {sum(~known)} of the {len(known)} predictors,"
            " which are constant here or determined by the others."
        )
    table = table.assign(p=p_values.where(known, "–")).sort_values(
        "p", key=lambda p: p == "–", kind="stable"
    )
    cautions = _cautions(analysis.interval_cautions[target])
    html = _paragraph(text) + cautions + _table(table, "coefficients")
    if len(heights := analysis.curve_heights(target)):
        html += _paragraph(
            "The predictors below have curves, and their slopes above are overall trends. To "
            "predict by hand, add a curve's height in place of slope times value. It runs straight "
            "between these points, and is flat beyond them."
        )
        html += _table(heights.to_frame("Height").rename_axis("Curve"), "points of the curves")
    return Html(html)


def overview(analysis: Analysis) -> Html:
    """Tabulate every target's answer."""
    loss, rows = METRICS[LOSSES[analysis.data.family]], {}
    for target, (_, model) in analysis.models.items():
        told = can_tell(analysis, target)
        rows[target] = model.sites_.loc[target].rename(str.capitalize).to_dict() | {
            "Sources": len(model.informative_),
            f"{loss} minus Target-only's": (
                _difference(analysis, target, "Target-only") if told else "–"
            ),
            "Did borrowing help?": verdict(analysis, target)[0],
            "Against Pooled": standing(analysis, target, "Pooled") if told else "–",
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Site")
    table = table.drop(columns=["Events"] * (not _has_events(analysis)))
    counts = table["Did borrowing help?"].value_counts()
    counts = counts.sort_index(key=lambda answers: answers.where(answers != "Yes", ""))
    tally = "; ".join(f"{short.lower()} at {count}" for short, count in counts.items())
    lead = f'<p class="answer">Did borrowing help the {len(table)} sites? {tally.capitalize()}.</p>'
    note = (
        "Below zero, borrowing did better. Each 95% interval stands alone, so among many sites a "
        "few answers can be due to chance."
    )
    return Html(lead + _table(table) + _paragraph(note))
