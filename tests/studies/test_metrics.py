import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from transglmc.studies.metrics import corrected_interval, held_out_metrics

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("decimals", [1, 8])
def test_binomial_metrics_agree_with_scikit_learn(decimals):
    rng = np.random.default_rng(0)
    risk = rng.beta(1, 4, 500).round(decimals)
    y, weight = rng.binomial(1, risk), rng.exponential(size=500) * (rng.random(500) > 0.1)
    weighted = {"sample_weight": weight}
    expected = {
        "auroc": metrics.roc_auc_score(y, risk, **weighted),
        "auprc": metrics.average_precision_score(y, risk, **weighted),
        "log_loss": metrics.log_loss(y, risk, **weighted),
        "brier": metrics.brier_score_loss(y, risk, **weighted),
        "observed_over_expected": (weight * y).sum() / (weight * risk).sum(),
    }
    false_rates, true_rates, _ = metrics.roc_curve(y, risk, **weighted)
    prevalence = np.average(y, weights=weight)
    for specificity in (90, 95):
        false_rate = 1 - specificity / 100
        sens = expected[f"sens{specificity}"] = np.interp(false_rate, false_rates, true_rates)
        flagged = sens * prevalence + false_rate * (1 - prevalence)
        expected[f"ppv{specificity}"] = sens * prevalence / flagged
    assert held_out_metrics(y, risk, "binomial", **weighted) == pytest.approx(expected)


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1)])
def test_other_families_agree_with_scikit_learn(family, power):
    rng = np.random.default_rng(1)
    mean, weight = rng.exponential(size=(2, 200))
    y, weighted = rng.poisson(mean), {"sample_weight": weight}
    expected = {
        "deviance": metrics.mean_tweedie_deviance(y, mean, power=power, **weighted),
        "mse": metrics.mean_squared_error(y, mean, **weighted),
        "mae": metrics.mean_absolute_error(y, mean, **weighted),
    }
    if family == "poisson":
        expected["observed_over_expected"] = (weight * y).sum() / (weight * mean).sum()
    assert held_out_metrics(y, mean, family, **weighted) == pytest.approx(expected)


def test_rows_tied_at_the_threshold_are_flagged_in_proportion():
    # Two of 20 non-events may be flagged: half of the tied four, and so one of the two tied events.
    y, risk = [1] + [1, 1, 0, 0, 0, 0] + [1] + [0] * 16, [0.9] + [0.5] * 6 + [0.1] * 17
    scores = held_out_metrics(y, risk, "binomial")
    assert (scores["sens90"], scores["ppv90"]) == pytest.approx((2 / 4, 2 / 4))


@pytest.mark.parametrize("weight", [1, 0.1, 1 / 3, 0.7])
def test_events_just_above_an_exact_threshold_count(weight):
    y, risk = [0] * 3 + [1] + [0] * 27, np.linspace(0.9, 0.1, 31)
    assert held_out_metrics(y, risk, "binomial", sample_weight=[weight] * 31)["sens90"] == 1


def test_constant_predictions_score_as_chance():
    scores = held_out_metrics([1, 0, 0, 0], [0.5] * 4, "binomial")
    assert list(scores.values())[:6] == pytest.approx([0.5, 0.25, 0.1, 0.25, 0.05, 0.25])


def test_undefined_metrics_are_nan():
    scores = held_out_metrics([0, 0], [0.1, 0.3], "binomial")
    assert np.isnan(list(scores.values())[:6]).all()
    assert (scores["brier"], scores["observed_over_expected"]) == pytest.approx((0.05, 0))
    for family in ("binomial", "gaussian", "poisson"):
        assert np.isnan(list(held_out_metrics([], [], family).values())).all()


@pytest.mark.parametrize(
    ("y", "mean", "family", "message"),
    [
        ([1, 2], [0.5, 0.5], "binomial", "0 or 1"),
        ([0, 1], [[0.5, 0.5]] * 2, "binomial", "predicted_mean must have shape"),
        ([0, 1], [0.5, np.nan], "gaussian", "predicted_mean has missing"),
        ([-1, 1], [1, 1], "poisson", "y has negative"),
        ([0, 1], [1, 1], "gamma", "family must be"),
    ],
)
def test_bad_input_is_named(y, mean, family, message):
    with pytest.raises(ValueError, match=message):
        held_out_metrics(y, mean, family)


def test_the_correction_widens_the_t_interval_by_the_overlap():
    differences = np.random.default_rng(2).normal(size=10)
    naive = stats.ttest_1samp(differences, 0).confidence_interval()
    mean, lower, upper, splits = corrected_interval([*differences, np.nan])
    assert (mean, (lower + upper) / 2, splits) == pytest.approx([differences.mean()] * 2 + [10])
    assert upper - lower == pytest.approx((naive.high - naive.low) * np.sqrt(1 + 10 / 4))
    assert corrected_interval([0.3]) == pytest.approx((0.3, np.nan, np.nan, 1), nan_ok=True)
