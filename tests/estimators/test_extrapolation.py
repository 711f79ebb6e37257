"""A synthetic site that has seen only 0 and 1 in a column which runs to 5 elsewhere."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import transglmc as tg

rng = np.random.default_rng(0)
sites = np.repeat(np.arange(8), 150)
X = pd.DataFrame({"age": rng.normal(size=1200), "illness": rng.poisson(1, 1200).clip(0, 5)})
X.loc[sites == 0, "illness"] = rng.integers(2, size=150)
y = rng.poisson(np.exp(np.where(sites == 0, 4 * X["illness"] - 3, 0.5 * X["illness"] - 1)))
NEW = pd.DataFrame({"age": [0.0, 0.0], "illness": [1, 3]})
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("kind", [tg.TargetOnly, tg.TransGLM, tg.TransGLMC])
def test_the_papers_estimators_extrapolate_and_say_where(kind):
    model = kind(0, family="poisson", random_state=0).fit(X, y, sites=sites)
    assert model.predict(X[sites == 0]).max() < y.max()
    with pytest.warns(tg.ExtrapolationWarning, match="Column 'illness' holds 3") as caught:
        assert model.predict(NEW)[1] > 20 * y.max()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("cluster", ["auto", [0], [0, 1]])
def test_our_own_does_not(cluster):
    model = tg.TransGLMCScore(0, family="poisson", cluster=cluster, random_state=0)
    model.fit(X, y, sites=sites)
    assert np.exp(model.intercept_ + X @ model.coef_).max() < 10 * y.max()
    assert model.predict(X[sites == 0]).sum() == pytest.approx(y[sites == 0].sum(), rel=0.02)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_value_that_another_site_taught_needs_no_warning(layout):
    model = tg.Pooled(0, family="poisson", random_state=0).fit(layout(X), y, sites=sites)
    assert model.predict(layout(NEW))[1] < y.max()
    with pytest.warns(tg.ExtrapolationWarning, match="Column 1 holds -99"):
        model.predict(layout(NEW.assign(illness=-99)))
