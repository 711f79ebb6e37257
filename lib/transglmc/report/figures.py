"""Figures of one target's held-out predictions and coefficients."""

import textwrap
from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from sklearn.metrics import precision_recall_curve, roc_curve

from transglmc.display.style import METHOD_COLOURS, METHOD_MARKERS, plain
from transglmc.families import Family, get_family
from transglmc.report.analysis import Analysis

__all__ = ["plot_coefficients", "plot_held_out"]

MOST_POINTS, MOST_PREDICTORS = 2000, 20
_WIDTHS = {"Pooled": 4.0}  # it often lies right under the transfer method's curve
_GUIDE: dict[str, Any] = {"color": "#BBBBBB", "linestyle": ":", "zorder": 0}


def plot_held_out(analysis: Analysis, target: Hashable) -> Figure:
    """Draw ROC, precision-recall and calibration curves; for other families, residuals.

    The held-out rows of all splits are taken together.
    """
    rows = analysis.predictions[analysis.predictions["site"] == target]
    family, method = get_family(analysis.data.family), analysis.settings["method"]
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9.6, 3.4))
    if family.has_classes:
        _ranking(rows, left, middle)
    else:
        _residuals(rows[rows["method"] == method], family, method, left, middle)
    _calibration(rows, right, family)
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _line(method: str) -> dict[str, Any]:
    return {"color": METHOD_COLOURS[method], "linewidth": _WIDTHS.get(method, 1.4)}


def _ranking(rows: pd.DataFrame, roc: Axes, precision: Axes) -> None:
    roc.set(title="ROC", xlabel="1 − specificity", ylabel="Sensitivity")
    precision.set(title="Precision-recall", xlabel="Sensitivity", ylabel="Precision")
    if rows["observed"].nunique() < 2:
        for ax in roc, precision:
            ax.text(0.5, 0.5, "Needs held-out rows\nof both classes", ha="center", va="center")
        return
    for method, own in rows.groupby("method", sort=False):
        pair, line = (own["observed"], own["predicted"]), _line(str(method))
        roc.plot(*roc_curve(*pair, sample_weight=own["weight"])[:2], **line)
        ppv, recall, _ = precision_recall_curve(*pair, sample_weight=own["weight"])
        precision.step(recall[:-1], ppv[:-1], where="post", **line)
    roc.plot([0, 1], [0, 1], **_GUIDE)
    precision.axhline(np.average(rows["observed"], weights=rows["weight"]), **_GUIDE)
    precision.set_ylim(bottom=0)


def _residuals(
    rows: pd.DataFrame, family: Family, method: str, scatter: Axes, counts: Axes
) -> None:
    rows = rows.drop_duplicates("row")
    variance = family.variance(rows["predicted"].to_numpy())
    residual = (rows["observed"] - rows["predicted"]) / np.sqrt(variance)
    name, colour = "Residual" if family.has_unit else "Pearson residual", METHOD_COLOURS[method]
    shown = slice(None, None, 1 + len(rows) // MOST_POINTS)
    scatter.scatter(rows["predicted"].iloc[shown], residual.iloc[shown], 6, colour, alpha=0.4)
    scatter.axhline(0, **_GUIDE)
    scatter.set(title="Residuals", xlabel="Predicted", ylabel=name)
    counts.hist(residual, bins=30, color=colour)
    counts.set(title="Their distribution", xlabel=name, ylabel="Rows")


def _calibration(rows: pd.DataFrame, ax: Axes, family: Family) -> None:
    """Compare the means in five groups of equal size, by prediction."""
    for method, own in rows.groupby("method", sort=False):
        fifth = np.ceil(5 * own["predicted"].rank(pct=True))
        sums = own[["predicted", "observed"]].mul(own["weight"], axis=0).groupby(fifth).sum()
        means = sums.div(own["weight"].groupby(fifth).sum(), axis=0)
        line, marker = _line(str(method)), METHOD_MARKERS[str(method)]
        ax.plot(means["predicted"], means["observed"], label=method, marker=marker, **line)
    ax.axline((sum(ax.get_xlim()) / 2,) * 2, slope=1, **_GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    what = "risk" if family.has_classes else "mean"
    ax.set(title="Calibration, in fifths", xlabel=f"Predicted {what}", ylabel=f"Observed {what}")


def plot_coefficients(analysis: Analysis, target: Hashable) -> Figure:
    """Draw the model's largest slopes and their intervals, per standard deviation."""
    model = analysis.models[target][-1]
    table = analysis.intervals[target].assign(model=model.coef_).mul(model.scale_, axis=0)
    table = table.sort_values("model", key=abs, ascending=False, kind="stable")[:MOST_PREDICTORS]
    figure, ax = plt.subplots(figsize=(7.2, 1.4 + 0.22 * len(table)))
    at, method = np.arange(len(table)), analysis.settings["method"]
    known = table.where(np.isfinite(table["lower"]), axis=0)  # the others get a marker and no bar
    half = known["upper"] - known["estimate"]
    label = f"{analysis.estimate_name}, with 95% interval"
    ax.errorbar(known["estimate"], at, xerr=half, fmt="|", color="#555555", lw=1, label=label)
    colour, marker = METHOD_COLOURS[method], METHOD_MARKERS[method]
    ax.plot(table["model"], at, marker, color=colour, label="In the model", zorder=3)
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(at, [plain(textwrap.fill(name[:80], 40)) for name in table.index])
    ax.set(xlabel="Slope per standard deviation of the predictor", ylim=(len(table), -1))
    if len(table) < len(model.coef_):
        ax.set_title(f"The {len(table)} largest of the model's {len(model.coef_):,} slopes")
    figure.legend(loc="outside lower center", ncols=2)
    return figure
