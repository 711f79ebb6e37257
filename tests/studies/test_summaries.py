import numpy as np
import pandas as pd
import pytest
from scipy import stats

from transglmc.data import published
from transglmc.studies.summaries import (
    count_wins,
    facility_means,
    method_differences,
    method_summary,
    risk_factors,
)


@pytest.fixture
def scores():
    """Site b has no event in its last test set, and site c in none."""
    auroc = {
        ("a", "Trans-GLMC"): [0.8, 0.7, 0.9],
        ("a", "Pooled"): [0.7, 0.7, 0.7],
        ("b", "Trans-GLMC"): [0.1 + 0.2, 0.6, np.nan],
        ("b", "Pooled"): [0.3, 0.6, np.nan],
        ("c", "Trans-GLMC"): [np.nan] * 3,
        ("c", "Pooled"): [np.nan] * 3,
    }
    rows = [
        (site, split, method, 100, 0 if np.isnan(value) else 5, value, 0.01)
        for (site, method), values in auroc.items()
        for split, value in enumerate(values)
    ]
    return pd.DataFrame(
        rows, columns=["site", "split", "method", "rows", "events", "auroc", "brier"]
    )


def test_the_papers_summary_follows_from_its_facility_tables():
    means = published("chime_metrics")
    summary, wins = method_summary(means), count_wins(means)["wins"]
    assert summary.loc["auroc", "Trans-GLMC"].tolist() == pytest.approx(
        [79.58, 76.99, 81.17, 56.81, 86.41], abs=0.011
    )
    assert summary.loc["sens95", "Target-only"].tolist() == pytest.approx(
        [32.38, 25.86, 37.07, 0, 51.38], abs=0.011
    )
    assert (wins["auroc", "Target-only"], wins["auroc", "Trans-GLM"]) == (25, 21)


def test_means_count_only_the_splits_that_have_a_value(scores):
    means = facility_means(scores)
    own = means.query("method == 'Trans-GLMC'").set_index(["metric", "facility"])
    assert own.loc["auroc", "splits"].tolist() == [3, 2, 0]
    assert own.loc["brier", "splits"].tolist() == [3, 3, 3]
    np.testing.assert_allclose(own.loc["auroc", "mean_pct"], [80, 45, np.nan])
    assert own.loc[("auroc", "a"), "sd_pct"] == pytest.approx(10)
    assert method_summary(means).loc[("auroc", "Trans-GLMC"), "median"] == pytest.approx(62.5)


def test_rounding_error_is_a_tie_and_a_facility_without_events_is_not_counted(scores):
    means = facility_means(scores)
    assert count_wins(means).to_dict("index") == {
        ("auroc", "Pooled"): {"wins": 1, "ties": 1, "losses": 0}
    }
    assert count_wins(means, "Pooled").to_numpy().tolist() == [[0, 1, 1]]


@pytest.mark.parametrize(
    ("corrected", "half"),
    [(False, 1.96 * 10 / 3**0.5), (True, stats.t.ppf(0.975, 2) * 10 * (1 / 3 + 1 / 4) ** 0.5)],
)
def test_differences_are_paired_by_split(scores, corrected, half):
    shuffled = scores.sample(frac=1, random_state=0)
    table = method_differences(shuffled, "auroc", corrected=corrected).loc["Pooled"]
    assert table.loc["a"].tolist() == pytest.approx([10, 10 - half, 10 + half, 3])
    assert table.loc["b"].tolist() == pytest.approx([0, 0, 0, 2])
    assert table.loc["c"].isna().tolist() == [True, True, True, False]


def test_unknown_names_are_refused(scores):
    with pytest.raises(ValueError, match="metric.*'auc'"):
        method_differences(scores, "auc")
    with pytest.raises(ValueError, match="method.*'Lasso'"):
        count_wins(facility_means(scores), "Lasso")


def test_the_mean_counts_zeros_and_the_range_does_not():
    slopes = pd.DataFrame({"none": 0.0, "mixed": [0.9, -0.3, 0], "lower": [-0.6, -0.9, 0]})
    table = risk_factors(slopes)
    assert list(table.reset_index()) == list(published("chime_risk_factors"))
    assert list(table.index) == ["lower", "mixed", "none"]
    np.testing.assert_allclose(
        table, [[-0.5, -0.9, -0.6, 0, 2], [0.2, -0.3, 0.9, 1, 1], [0, np.nan, np.nan, 0, 0]]
    )
