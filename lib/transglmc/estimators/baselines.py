"""The two extremes: the target alone, and every site as one."""

from transglmc.estimators.base import estimator
from transglmc.estimators.staged import StagedEstimator
from transglmc.transfer.fitter import Fitter
from transglmc.transfer.stages import Stages


@estimator
class TargetOnly(StagedEstimator):
    """A cross-validated lasso on the target's rows alone.

    Examples
    --------
    >>> import transglmc as tg
    >>> draw = tg.simulate(cluster_sources=2, K=4, p=40)
    >>> model = tg.TargetOnly(target=0, random_state=0).fit(draw.X, draw.y, sites=draw.sites)
    >>> model.informative_, model.predict_proba(draw.X[:3]).shape
    ([], (3, 2))
    """

    method = "Target-only"
    _stage_names = ("target",)

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        return {"target": fitter.alone(target)}


@estimator
class Pooled(StagedEstimator):
    """One cross-validated lasso on every site, with shared slopes.

    Parameters
    ----------
    site_intercepts : bool
        Give each site an intercept, shrunk towards the others' by half an event.

    Examples
    --------
    >>> import transglmc as tg
    >>> draw = tg.simulate(cluster_sources=2, K=4, p=40)
    >>> model = tg.Pooled(target=0, random_state=0).fit(draw.X, draw.y, sites=draw.sites)
    >>> model.informative_
    [1, 2, 3, 4]
    """

    method = "Pooled"
    _stage_names = ("pooled",)
    site_intercepts: bool = True

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        sources = fitter.sites.others([target])
        self.informative_ = fitter.sites.name(sources)
        return {"pooled": fitter.pool([target, *sources])}
