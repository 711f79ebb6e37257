"""A drawing of Trans-GLMC's three steps."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from transglmc.display.style import CLUSTER_COLOURS

__all__ = ["plot_three_steps"]


def plot_three_steps() -> Figure:
    """Draw sites as points in the space of coefficients, and the steps as arrows to the target."""
    figure, ax = plt.subplots(figsize=(7.2, 3.4))
    own, other, pooled, target = np.array([[7.4, 3.1], [1.8, 3.1], [4.6, 3.1], [8.1, 2.3]])
    angles = np.array([0.3, 1.1, 1.9, 2.6, 3.9, 4.5])
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * [1.05, 0.85]
    clusters = [(own, "The target's cluster"), (other, "Another cluster")]
    for (centre, name), colour in zip(clusters, CLUSTER_COLOURS, strict=False):
        ax.add_patch(Ellipse(centre, 3.0, 2.5, color=colour, alpha=0.12, linewidth=0))
        ax.scatter(*(centre + ring).T, color=colour)
        ax.text(centre[0], 4.5, name, color=colour, ha="center")
    ax.scatter(target[0], target[1], marker="*", s=200, color="black")
    ax.text(target[0] + 0.25, target[1] - 0.1, r"Target, $\beta^{(0)}$", va="top")

    stops = [(x, y) for x, y in [(4.6, 0.6), pooled, own, target]]
    for start, end in zip(stops, stops[1:], strict=False):
        ax.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "black", "lw": 1.5})
    ax.text(4.6, 0.5, "0", ha="center", va="top")
    ax.text(4.75, 1.2, "1. Pooled step, $\\beta_A$\nall useful sites", va="center")
    ax.text(4.0, 3.25, "2. Cluster step, $\\alpha$\nsimilar sites", va="bottom")
    ax.text(7.95, 2.85, "3. Target step, $\\gamma$\nthe target alone", va="center")
    ax.set(xlim=(0, 10.4), ylim=(0, 4.9))
    ax.set_axis_off()
    return figure
