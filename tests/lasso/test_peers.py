"""Agreement with glmnet's stored answers and with statsmodels."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

from transglmc import lasso_cv, lasso_path

GLMNET = json.loads((Path(__file__).parents[1] / "fixtures" / "glmnet.json").read_text())
X = np.array(GLMNET["X"])
cases = pytest.mark.parametrize("name", GLMNET["cases"])
layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])


def options(name):
    family, kind = name.split()
    extra = {
        "plain": {},
        "elastic": {"l1_ratio": 0.4},
        "weighted": {
            "offset": GLMNET["offset"],
            "sample_weight": GLMNET["weight"],
            "penalty_factor": GLMNET["factor"],
        },
    }
    return {"y": GLMNET["cases"][name]["y"], "family": family, **extra[kind]}


@cases
@layouts
def test_path_is_glmnets(name, layout):
    expected = GLMNET["cases"][name]
    path = lasso_path(layout(X), lambdas=expected["lambdas"], tol=1e-6, **options(name))
    assert_allclose(path.coefs * X.std(0), expected["coefs"] * X.std(0), atol=1e-4)
    assert_allclose(path.intercepts, expected["intercepts"], atol=1e-4)


@cases
def test_grid_starts_where_glmnets_does(name):
    path = lasso_path(X, **options(name))
    assert_allclose(path.lambdas[0], GLMNET["cases"][name]["lambdas"][0], rtol=1e-3)
    assert np.count_nonzero(path.coefs[0]) == ("weighted" in name)  # the unpenalised column
    assert np.count_nonzero(path.coefs[1]) > np.count_nonzero(path.coefs[0])


@cases
@layouts
@pytest.mark.parametrize("rule", ["min", "1se"])
def test_cross_validation_is_glmnets(name, layout, rule):
    expected = GLMNET["cases"][name]
    fit = lasso_cv(layout(X), folds=GLMNET["fold"], rule=rule, **options(name))
    walked = min(len(fit.lambdas), len(expected["lambdas"]))
    assert_allclose(fit.cv_loss[:walked], expected["cv_loss"][:walked], rtol=0.01)
    assert_allclose(fit.cv_se[:walked], expected["cv_se"][:walked], rtol=0.05)
    assert abs(np.log(fit.lam / expected[rule])) < 1.1 * -np.log(0.8)  # the same or its neighbour


@layouts
@pytest.mark.parametrize("family", ["Gaussian", "Binomial", "Poisson"])
@pytest.mark.parametrize("lam", [0, 1e-8])
def test_no_penalty_is_maximum_likelihood(family, layout, lam):
    given = options(f"{family.lower()} weighted")
    expected = sm.GLM(
        given["y"],
        sm.add_constant(X),
        getattr(sm.families, family)(),
        offset=given["offset"],
        freq_weights=given["sample_weight"],
    ).fit(tol=1e-12)
    path = lasso_path(layout(X), lambdas=[lam], **given)
    assert_allclose(np.r_[path.intercepts, path.coefs[0]], expected.params, atol=1e-4)
