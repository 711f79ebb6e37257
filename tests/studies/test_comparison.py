import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

import transglmc as tg
from transglmc.studies.comparison import score_split

DRAW = tg.simulate(1, 4, K=2, n=100, p=10, s=3)
DATA = {"X": DRAW.X, "y": DRAW.y, "sites": DRAW.sites}


def test_a_row_for_each_site_split_and_method():
    scores = tg.compare([tg.TargetOnly(), tg.Pooled(target=1)], **DATA, splits=2)
    assert scores.groupby("method")["site"].apply(list).to_dict() == {
        "Pooled": [1, 1],
        "Target-only": [0, 1, 2, 0, 1, 2],
    }
    assert scores["rows"].between(19, 21).all()
    again = tg.compare(
        {"Pooled": tg.Pooled()}, **DATA | {"X": sparse.coo_array(DRAW.X)}, splits=2, targets=[1]
    )
    assert_allclose(again["log_loss"], scores.query("method == 'Pooled'")["log_loss"], atol=1e-6)


def test_scores_are_those_of_a_fit_that_never_saw_the_rows():
    weight, offset = 1 + np.arange(300) % 3, DRAW.X[:, 5] / 2
    scores, _, predictions = score_split(
        [tg.TransGLM()], *DATA.values(), 0, sample_weight=weight, offset=offset
    )
    train = np.setdiff1d(np.arange(300), np.concatenate([p.index for p in predictions]))
    model = tg.TransGLM(2, random_state=0).fit(
        DRAW.X[train],
        DRAW.y[train],
        sites=DRAW.sites[train],
        sample_weight=weight[train],
        offset=offset[train],
    )
    rows = predictions[2].index
    risk = model.predict_mean(DRAW.X[rows], offset=offset[rows])
    assert_allclose(predictions[2], risk)
    assert_allclose(
        scores["auroc"][2], roc_auc_score(DRAW.y[rows], risk, sample_weight=weight[rows])
    )


class Memoriser(TransformerMixin, BaseEstimator):
    """Hands over the outcome of every row that it was fitted on."""

    def fit(self, X, y):
        self.known_ = pd.Series(y, X.index)
        return self

    def transform(self, X):
        return self.known_.reindex(X.index, fill_value=0.5).to_frame()


def test_a_pipelines_first_steps_do_not_see_the_test_rows():
    pipeline = make_pipeline(Memoriser(), tg.Pooled())
    scores = tg.compare([pipeline], **DATA | {"X": pd.DataFrame(DRAW.X)}, splits=1)
    assert (scores["auroc"] == 0.5).all()


def test_a_site_too_small_to_test_is_reported():
    sites = np.r_[DRAW.sites[:-1], 9]
    with pytest.warns(tg.FewEventsWarning):
        scores = tg.compare([tg.Pooled(9)], **DATA | {"sites": sites}, splits=1)
    assert scores["rows"].tolist() == [0] and scores["log_loss"].isna().all()


@pytest.mark.parametrize(
    ("estimators", "message"),
    [
        ([], "is empty"),
        ([tg.Pooled(), tg.Pooled(rule="1se")], "passing a dict"),
        ([tg.Pooled(), tg.TargetOnly(family="poisson")], "share one family"),
        ([LogisticRegression()], "not an estimator of this package"),
    ],
)
def test_bad_estimators_are_named(estimators, message):
    with pytest.raises(ValueError, match=message):
        tg.compare(estimators, **DATA)
