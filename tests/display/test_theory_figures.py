import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hdbscan import HDBSCAN
from scipy.spatial.distance import pdist, squareform

from transglmc.display.order import plot_against_truth, plot_linkage, plot_slack
from transglmc.display.rates import keep_ordered, plot_bounds, plot_sweep
from transglmc.display.widgets import explore, slider

SETTING = {"n0": 100, "n_A": 12_800, "n_C": 6_400, "p": 100, "s": 3, "d": 1.8, "d_C": 0.15}


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        ({}, "$d_C^2$"),
        ({"d_C": 0.3}, r"$d_C\,\sqrt{\log p\,/\,n_0}$"),
        ({"n_C": 12_800}, r"$d_C\,\sqrt{\log p\,/\,n_0}$"),  # one cluster, so d_C is d
        ({"n_C": 0, "d_C": 0}, "$d_C^2$"),
        ({"n0": 6_400, "n_A": 50, "n_C": 50, "d": 0.01, "d_C": 0.01}, "$d_C^2$"),
    ],
)
def test_target_term_is_labelled_with_its_active_side(change, formula):
    figure = plot_bounds(**SETTING | change)
    figure.canvas.draw()
    assert figure.axes[0].texts[-1].get_text() == formula


def test_map_needs_a_distance():
    with pytest.raises(ValueError, match="d must be above zero"):
        plot_bounds(**SETTING | {"d": 0, "d_C": 0})


def test_sliders_push_each_other_before_anything_is_drawn():
    low, high, seen = slider("s", [1, 20, 100], 1), slider("p", [10, 50, 150], 10), []
    keep_ordered(low, high)
    explore(lambda s, p: seen.append((s, p)) or plt.figure(figsize=(1, 1)), s=low, p=high)
    low.value = 100
    high.value = 50
    assert seen == [(1, 10), (100, 150), (20, 50)]


def test_errors_are_averaged_over_draws():
    ax = plot_sweep(pd.DataFrame({"a": [1.0, 3, 5, 7]}, [10, 10, 20, 20]), xlabel="n")
    assert ax.lines[0].get_xydata().tolist() == [[10, 2], [20, 6]]


def test_slack_moves_each_distance_by_two_radii():
    crosses = [line for line in plot_slack(3, 9, 1).axes[1].lines if line.get_marker() == "x"]
    assert [line.get_xdata()[0] for line in crosses] == [5, 7]


def test_distances_are_split_by_cluster():
    ax = plot_against_truth(np.array([1, 4]), np.array([2, 5]), np.array([True, False]), 1)
    points = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert (points["Same cluster"], points["Different"]) == ([[1, 2]], [[4, 5]])


def test_tree_has_the_heights_of_hdbscans_own():
    matrix = squareform(pdist(np.random.default_rng(0).normal(size=(9, 3)), "cityblock"))
    found = HDBSCAN(2, min_samples=1, metric="precomputed").fit(matrix.copy())
    ax = plot_linkage(pd.DataFrame(matrix), found.labels_)
    heights = sorted(max(line.get_ydata()) for line in ax.lines[:8])
    np.testing.assert_allclose(heights, found.single_linkage_tree_.to_numpy()[:, 2])
