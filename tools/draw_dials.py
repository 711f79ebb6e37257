"""Notebook 4's dials for the website, which has no kernel: a picture for each stored setting."""

from html import escape
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from transglmc.data import results
from transglmc.display.style import METHOD_COLOURS, METHOD_MARKERS, use_style

DIALS = {"d2": "d2", "cluster_sources": "|A|"}
START = 1, 10


def draw(stored: pd.DataFrame, d2: float, size: int, path: Path) -> str:
    """Save the picture of one setting, and return its alternative text."""
    figure, (curves, dots) = plt.subplots(2, figsize=(5.6, 5.8))
    methods = [name for name in METHOD_COLOURS if name in set(stored["method"])]
    means = []
    for row, name in enumerate(methods):
        own = stored[(stored["method"] == name) & (stored["d2"] == d2)]
        errors = own.loc[own["cluster_sources"] == size, "error"]
        style = {"color": METHOD_COLOURS[name], "marker": METHOD_MARKERS[name], "markersize": 4}
        curves.plot(own.groupby("cluster_sources")["error"].mean(), **style)
        dots.plot(errors, row + np.linspace(-0.3, 0.3, len(errors)), ls="", alpha=0.4, **style)
        dots.vlines(errors.mean(), row - 0.4, row + 0.4, color="black", zorder=3)
        means.append(f"{name}: {errors.mean():.1f}")
    curves.axvline(size, color="black", linewidth=0.8)
    curves.set(xlabel="Sources in the cluster, |A|", ylabel="Mean error", xticks=range(0, 21, 4))
    curves.set(title=f"Synthetic: d1 = 10, d2 = {d2:g}", ylim=(0, 12))
    dots.set_yticks(range(len(methods)), means)
    dots.set(title=f"The {len(errors)} draws at |A| = {size}, and their mean", xlabel="Error")
    dots.set(xlim=(0, max(17, 1.03 * dots.dataLim.x1)), ylim=(len(methods) - 0.5, -0.5))
    figure.savefig(path)
    plt.close(figure)
    return f"Mean errors at d2 = {d2:g} and |A| = {size}. {', '.join(means)}."


def dials(folder: Path, url: str) -> str:
    """Draw the pictures into `folder`, which a page reaches at `url`, and return the HTML."""
    use_style()
    folder.mkdir(parents=True, exist_ok=True)
    stored, controls, images = results("simulation").query("rule == 'min'"), "", ""
    for (column, label), start in zip(DIALS.items(), START, strict=True):
        values = sorted(set(stored[column]))
        controls += (
            f'<label>{label} <input type="range" aria-label="{label}" autocomplete="off" '
            f'max="{len(values) - 1}" value="{values.index(start)}" aria-valuetext="{start}" '
            f'data-values="{",".join(f"{value:g}" for value in values)}">'
            f"<output>{start}</output></label>"
        )
    for d2, size in stored.groupby(list(DIALS)).groups:
        name = f"{d2:g}-{size}.png"
        alt, hidden = draw(stored, d2, size, folder / name), "" if (d2, size) == START else "hidden"
        images += (
            f'<img src="{url}/{name}" alt="{escape(alt)}" data-position="{d2:g},{size}" {hidden}>'
        )
    return f'<div class="dials"><div class="controls">{controls}</div>{images}</div>'
