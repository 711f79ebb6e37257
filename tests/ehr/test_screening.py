import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from statsmodels.stats.multitest import multipletests

from transglmc.ehr import FisherScreen, screen_features

NAMES = ["male", "SA", *(f"F{number}" for number in range(10, 40))]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = (rng.random((3000, len(NAMES))) < 0.1).astype(float)
    return X, (rng.random(3000) < 0.03 + 0.15 * X[:, 2] + 0.1 * X[:, 3]).astype(int)


def p_value(a, b, c, d):
    x, y = np.repeat([[1, 1, 0, 0], [1, 0, 1, 0]], [a, b, c, d], axis=1)
    return screen_features(x[:, None], y, ["F32"])["p_value"].item()


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 12), st.integers(1, 12), st.integers(0, 12), st.integers(1, 12))
def test_fisher_agrees_with_scipy(a, b, c, d):
    assert p_value(a, b, c, d) == pytest.approx(stats.fisher_exact([[a, b], [c, d]]).pvalue)


@pytest.mark.parametrize("a", [0, 40, 60, 300])
def test_fisher_at_the_size_of_the_study(a):
    expected = stats.fisher_exact([[a, 9000], [2600, 620_000]]).pvalue
    assert p_value(a, 9000, 2600, 620_000) == pytest.approx(expected, rel=1e-6, abs=0)


def test_adjustment_agrees_with_statsmodels(data):
    result = screen_features(sparse.csc_matrix(data[0]), data[1], NAMES)
    rejected, adjusted = multipletests(result["p_value"][2:], 0.05, "fdr_bh")[:2]
    assert np.allclose(result["adjusted"][2:], adjusted)
    assert result["kept"].tolist() == [True, True, *rejected]
    assert result.loc[["F10", "F11"], "kept"].all()


def test_a_category_absent_from_the_rows_changes_nothing(data):
    X, y = data
    wider = screen_features(np.c_[X, np.zeros(len(y))], y, [*NAMES, "Z99"])
    pd.testing.assert_frame_equal(wider[:-1], screen_features(X, y, NAMES))
    assert not wider.loc["Z99", "kept"]


def test_without_events_or_categories_the_fixed_columns_remain(data):
    assert screen_features(data[0], 0 * data[1], NAMES)["kept"].sum() == 2
    assert screen_features(data[0][:, :2] * 3.5, data[1], NAMES[:2])["kept"].all()


def test_a_pipeline_screens_the_training_rows_only(data):
    X, y = data
    pipeline = make_pipeline(FisherScreen(NAMES), LogisticRegression())
    run = cross_validate(
        pipeline, sparse.csr_array(X), y, cv=2, return_estimator=True, return_indices=True
    )
    for fitted, rows in zip(run["estimator"], run["indices"]["train"], strict=True):
        expected = screen_features(X[rows], y[rows], NAMES)
        pd.testing.assert_frame_equal(fitted[0].tests_, expected)
        assert list(fitted[0].get_feature_names_out()) == list(expected.index[expected["kept"]])


def test_a_dataframe_names_its_own_columns(data):
    X = pd.DataFrame(data[0], columns=NAMES)
    kept = FisherScreen().set_output(transform="pandas").fit_transform(X, data[1])
    pd.testing.assert_frame_equal(kept.iloc[:, :4], X.iloc[:, :4])


def test_faults(data):
    X, y = data
    for arguments, message in [
        ((X, y + 1, NAMES), "y must hold"),
        ((2 * X, y, NAMES), "only 0 and 1"),
        ((X, y, NAMES[1:]), "31 names"),
        ((X, y[1:], NAMES), "inconsistent"),
    ]:
        with pytest.raises(ValueError, match=message):
            screen_features(*arguments)
    with pytest.raises(ValueError, match="level"):
        screen_features(X, y, NAMES, level=5)
    with pytest.raises(ValueError, match="feature_names"):
        FisherScreen().fit(X, y)
