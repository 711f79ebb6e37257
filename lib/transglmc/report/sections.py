"""The report's sentences and tables, as HTML that a notebook can show too."""

from collections.abc import Hashable
from html import escape

import numpy as np
import pandas as pd

from transglmc.families import get_family
from transglmc.report import markup
from transglmc.report.analysis import BASELINES, Analysis
from transglmc.report.choice import PAPER, POOLED
from transglmc.report.markup import Html, paragraph
from transglmc.report.performance import across_sites, calibration
from transglmc.report.validation import MOST_SITES, SITE_GROUPS, recorded
from transglmc.report.verdict import advice, can_tell, change, site_name, standing, verdict

__all__ = ["answer", "borrowing", "coefficients", "comparison", "new_sites", "overview", "reading"]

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


def _advice(analysis: Analysis, target: Hashable) -> str:
    headline, reason = advice(analysis, target)
    return f'<p class="answer"><b>{escape(headline)}</b> {escape(reason)}</p>\n'


def _cautions(analysis: Analysis, target: Hashable) -> str:
    about = analysis.caution_targets
    return markup.cautions(text for text in analysis.cautions if about.get(text) == target)


def answer(analysis: Analysis, target: Hashable) -> Html:
    """Say which model to use and whether borrowing helped, with the cautions that bear on both."""
    short, reason = verdict(analysis, target)
    if can_tell(analysis, target) and analysis.settings["method"] not in BASELINES:
        reason += f". {AGAINST_POOLING[standing(analysis, target, POOLED)][:-1]}"
    helped = f"<p>Did borrowing help {escape(site_name(target))}? <b>{short}</b>: {reason}.</p>\n"
    shared = _cautions(analysis, None) * (len(analysis.models) == 1)  # or the overview has them
    return Html(_advice(analysis, target) + helped + shared + _cautions(analysis, target))


def _site_counts(analysis: Analysis) -> pd.DataFrame:
    sites = next(iter(analysis.models.values()))[-1].sites_.rename_axis("Site")
    table, family = markup.counts(sites["rows"]).to_frame("Rows"), get_family(analysis.data.family)
    if family.has_events:
        name = "Events" if family.has_classes else "Rows above zero"
        table[name] = markup.counts(sites["events"], sites["rows"])
    return table.loc[sites["rows"].sort_values(ascending=False, kind="stable").index]


def reading(analysis: Analysis) -> Html:
    """Say who is in the data, and what was left out, filled and encoded."""
    data, (encoder, model) = analysis.data, next(iter(analysis.models.values()))
    summary = encoder.summary_.rename(columns=str.capitalize).rename_axis("Column")
    used, sites = summary["Features"] > 0, _site_counts(analysis)
    notes = [
        *data.notes,
        f"There are {len(sites):,} sites. {used.sum():,} columns became "
        f"{summary['Features'].sum():,} numeric predictors, with "
        f"{summary['Missing'][used].sum():,} gaps filled or marked.",
        *(f"Column {name!r} was left out ({kind})." for name, kind in summary.Kind[~used].items()),
        f"Counts from 1 to {markup.SMALLEST_SHOWN - 1} are masked throughout.",
    ]
    if data.patients is not None:
        notes.insert(-1, f"The rows are of {len(set(data.patients)):,} patients, never split.")
    marked = [f"{name} (missing)" for name in summary.index[used & (summary["Missing"] > 0)]]
    if marked:
        with recorded():  # the analysis has these warnings already
            gaps = encoder.transform(data.X)[marked].any(axis=1).groupby(data.sites).sum()
        sites["Rows with a gap"] = markup.counts(gaps[model.sites_.index], model.sites_["rows"])
    items = "".join(f"<li>{markup.sentence(note)}</li>\n" for note in notes)
    summary["Missing"] = markup.counts(summary["Missing"])
    tables = markup.table(sites, "sites") + markup.table(summary, "columns", prose=True)
    return Html(f"<ul>{items}</ul>{tables}")


def comparison(analysis: Analysis, target: Hashable) -> Html:
    """Tabulate every method's held-out metrics and calibration, and its gain over the baselines."""
    scores, losses = analysis.scores[analysis.scores["site"] == target], analysis.losses(target)
    family = get_family(analysis.data.family)
    metrics = [m for m in METRICS if m in scores and (m, family.metric) != ("deviance", "mse")]
    table = scores.groupby("method", sort=False)[metrics].mean().rename(columns=METRICS)
    paper = "Trans-GLMC is the method of Yin et al. (2026)"
    paper += "" if PAPER in losses else ", and is compared when one site is the target"
    html = paragraph(
        f"Each of {analysis.settings['splits']} random splits holds out a fifth of every site. "
        "Everything, the filling of gaps included, is learned again from the other rows. "
        "Target-only uses this site alone. Pooled gives all sites the same slopes, and each its "
        f"own intercept. {paper}. Multi-site learns how far each site's slopes may differ."
    )
    if not can_tell(analysis, target):
        return Html(html + paragraph("This site has too little for its scores to be shown."))
    rows = analysis.predictions[analysis.predictions["site"] == target]
    found = {method: calibration(own, family) for method, own in rows.groupby("method")}
    limits = pd.DataFrame(index=table.index.rename("With 95% intervals"))
    for baseline in BASELINES:
        limits[f"Error against {baseline}"] = [
            "" if method == baseline else change(losses, method, baseline) for method in table.index
        ]
    for part in "intercept", "slope":
        limits[f"Calibration {part}"] = [markup.interval(found[m].loc[part]) for m in table.index]
    note = paragraph(
        f"The prediction error is the {METRICS[family.metric].lower()}, and lower is better. Its "
        "intervals allow for the overlap between splits. A calibration intercept above 0 means "
        "that predictions are too low, and a slope below 1 that they are too extreme."
    )
    tables = markup.table(table.rename_axis("Mean over splits")) + markup.table(limits)
    return Html(html + tables + note)


def borrowing(analysis: Analysis, target: Hashable) -> Html:
    """List the sites, largest first, with the part that each plays in the target's model."""
    model, table = analysis.models[target][-1], _site_counts(analysis)[["Rows"]]
    cluster, others = [s for s in getattr(model, "cluster_", []) if s != target], len(table) - 1
    text = f"The model borrows from {len(model.informative_)} of the {others} other sites."
    if len(cluster) == others:
        text += " All are in its cluster: none was shown to "
        text += "stand apart." if analysis.is_nested else "have other slopes."
    elif hasattr(model, "cluster_"):
        alike = "have similar slopes" if analysis.is_nested else "share its slopes"
        text += f" Sites in its cluster are taken to {alike}: {len(cluster) or 'none'}."
    roles = dict.fromkeys(model.informative_, "borrowed from")
    roles |= dict.fromkeys(cluster, "borrowed from, and in its cluster") | {target: "the target"}
    table["Role"] = [roles.get(site, "left out") for site in table.index]
    return Html(paragraph(text) + markup.table(table, "sites") * (table["Role"].nunique() > 2))


def new_sites(analysis: Analysis) -> Html:
    """Say how a model does at a site that it has never seen."""
    forests = across_sites(analysis.left_out, get_family(analysis.data.family))
    many = analysis.left_out["site"].nunique() > MOST_SITES
    text = (
        f"{f'Each of {SITE_GROUPS} groups of sites' if many else 'Each site'} was left out in "
        "turn, and predicted by "
        f"{'the common level of Multi-site' if analysis.is_nested else 'one lasso'} fitted to the "
        "others. This shows how a model travels, before it has any of a site's rows. The sites' "
        "results are pooled by a random-effects meta-analysis. The interval for a new site says "
        "where 95% of such sites would lie, and takes three sites or more."
    )
    table = {
        name: forest.summary.apply(markup.interval, axis=1) for name, forest in forests.items()
    }
    return Html(
        paragraph(text) + markup.table(pd.DataFrame(table).rename_axis("With 95% intervals"))
    )


def _recipe(analysis: Analysis, intercept: float) -> str:
    family, outcome = get_family(analysis.data.family), analysis.settings["outcome"]
    result = f"The expected {outcome} is that score."
    if family.has_classes:
        result = f"The risk that {outcome} = {analysis.data.event} is 1 / (1 + exp(−score))."
    elif family.has_log_link:
        times = f" × {name}" if (name := analysis.settings.get("exposure")) else ""
        result = f"The expected {outcome} is exp(score){times}."
    return (
        f"To predict by hand, start from the intercept, {intercept:.6g}, and add each predictor's "
        f"value times its slope in the model. {result} A predictor such as sex=M or age (missing) "
        "is 1 if that is so, and otherwise 0. A gap among numbers takes its column's median, given "
        "with the data."
    )


def coefficients(analysis: Analysis, target: Hashable) -> Html:
    """Give what a prediction by hand needs, and the slopes' intervals."""
    model, found = analysis.models[target][-1], analysis.intervals[target]
    known, curves = np.isfinite(found["lower"]), getattr(model, "curves_", {})
    slopes = pd.Series(model.coef_, found.index.rename("Predictor")).map("{:z.6g}".format)
    table = slopes.mask(slopes.index.isin(list(curves)), "curve").to_frame("In the model")
    limits = found[["estimate", "lower", "upper"]].where(known, axis=0)
    table[f"{analysis.estimate_name} (95% interval)"] = limits.apply(markup.interval, axis=1)
    p_values = found["p_value"].map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
    table["p"] = p_values.where(known, "–")
    basis = "this site's own rows support"
    if analysis.is_nested:
        basis = "all sites' rows say of this one, allowing for how sites differ"
    text = (
        f"Slopes are {get_family(model.family).slopes} per unit. The model's are shrunk. The "
        f"{analysis.estimate_name.lower()} ones and their intervals show what {basis}, so the two "
        "can differ. They are associations, with no correction for multiple tests."
    )
    if analysis.is_nested:
        text += " They are too narrow if this site is unlike the others, and too small to show it."
    if analysis.data.patients is not None:
        text += " They take a patient's rows as independent, and so are too narrow."
    if not known.all():
        text += (
            f" This site's rows give no interval for {sum(~known)} of the {len(known)} predictors,"
            " which are constant here or determined by the others."
        )
    html = paragraph(_recipe(analysis, model.intercept_))
    html += paragraph(" ".join([text, *analysis.interval_cautions[target]]))
    table = table.sort_values("p", key=lambda p: p == "–", kind="stable")
    html += markup.table(table, "coefficients")
    if curves:
        html += paragraph(
            "For a predictor with a curve, add its height in place of slope times value; the "
            "interval above is for its overall trend. A curve runs straight between these points, "
            "and is flat beyond them."
        )
        points = {
            name: ", ".join(f"({at:.8g}, {height:.6g})" for at, height in curve[target].items())
            for name, curve in curves.items()
        }
        table = pd.Series(points).rename_axis("Curve").to_frame("Points (value, height)")
        html += markup.table(table, "curves", prose=True)
    return Html(html)


def overview(analysis: Analysis) -> Html:
    """Tabulate every target's answer."""
    method, table = analysis.settings["method"], _site_counts(analysis).loc[list(analysis.models)]
    table["Use"] = [analysis.choice(target) for target in table.index]
    for baseline in [name for name in BASELINES if name != method]:
        table[f"{method}'s error against {baseline}"] = [
            change(analysis.losses(target), method, baseline) if can_tell(analysis, target) else "–"
            for target in table.index
        ]
    table["Did borrowing help?"] = [verdict(analysis, target)[0] for target in table.index]
    counts = table["Did borrowing help?"].value_counts()
    counts = counts.sort_index(key=lambda answers: answers.where(answers != "Yes", ""))
    tally = "; ".join(f"{short.lower()} at {count}" for short, count in counts.items())
    lead = paragraph(f"Did borrowing help the {len(table)} sites? {tally.capitalize()}.")
    note = paragraph(
        "Below zero, the model did better. Each 95% interval stands alone, so among many sites a "
        "few answers can be due to chance."
    )
    opening = _advice(analysis, None) + lead + _cautions(analysis, None)
    return Html(opening + markup.table(table) + note)
