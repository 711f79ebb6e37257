"""The two extremes: the target alone, and every site as one."""

from collections.abc import Hashable
from typing import Any

from ..transfer.fitter import Fitter
from ..transfer.stages import Stages
from .base import SiteEstimator


class TargetOnly(SiteEstimator):
    """A cross-validated lasso on the target's rows alone.

    Every estimator takes these arguments and learns these attributes.

    Parameters
    ----------
    target : str or int, optional
        The label of the site to predict for. It may be left out when there is one site.
    family : {"binomial", "gaussian", "poisson"}
        A binomial estimator is a scikit-learn classifier; the others are regressors.
    rule : {"min", "1se"}
        How λ is chosen, except in correction steps, which take the minimum.
    folds : int
    l1_ratio : float from 0 to 1
        The lasso's share of an elastic-net penalty.
    random_state : int, optional
        Seeds the folds.
    n_jobs : int, optional
        Threads, or -1 for one per core. The result does not depend on it.
    progress : bool
        Count the lassos fitted, on standard error, once a fit has taken five seconds.

    Attributes
    ----------
    coef_, intercept_ : array of shape (columns,), float
        The target's model, in the units of ``X``.
    stages_ : DataFrame
        What each step contributed: its columns sum to ``coef_``.
    lambdas_ : dict
        The penalty of each step that was run: NaN if it had no single penalty.
    informative_ : list
        The sources borrowed from.
    target_, sites_ : label, DataFrame
        The target, and each site's ``rows`` and ``events`` (rows with a nonzero outcome).
    scale_ : array of shape (columns,)
        Each column's standard deviation over all sites, or 1 if it is constant.
    has_offset_, classes_, n_features_in_, feature_names_in_
    """

    method = "Target-only"
    _stage_names = ("target",)

    def __init__(
        self,
        target: Hashable = None,
        *,
        family: str = "binomial",
        rule: str = "min",
        folds: int = 5,
        l1_ratio: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self._store(locals())

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        return {"target": fitter.alone(target)}


class Pooled(SiteEstimator):
    """One lasso on every site, with shared slopes. See `TargetOnly` for the common arguments.

    Parameters
    ----------
    site_intercepts : bool
        Give each site an intercept, shrunk towards the others' by half an event.
    """

    method = "Pooled"
    _stage_names = ("pooled",)

    def __init__(
        self,
        target: Hashable = None,
        *,
        family: str = "binomial",
        site_intercepts: bool = True,
        rule: str = "min",
        folds: int = 5,
        l1_ratio: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self._store(locals())

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        sources = fitter.sites.others([target])
        self.informative_ = fitter.sites.name(sources)
        return {"pooled": fitter.pool([target, *sources])}
