"""The fitting steps: pool, refine on the cluster, correct on the target."""

from transglmc.transfer.fits import Fit, combine
from transglmc.transfer.fitter import Fitter
from transglmc.transfer.sites import Group

Stages = dict[str, Fit]  # by "pooled", "cluster" and "target"; their sum is the estimate


def fit_stages(
    fitter: Fitter, target: int, sources: Group, cluster: Group = (), always: bool = False
) -> Stages:
    """Run Trans-GLMC's steps. ``cluster`` holds the target; without one this is Trans-GLM.

    Unless ``always``, the cluster step is skipped if it has the rows of the step before or after.
    """
    if not sources:
        return {"target": fitter.alone(target)}
    stages = {"pooled": fitter.pool([target, *sources])}
    if always or 1 < len(cluster) <= len(sources):
        stages["cluster"] = fitter.correct(stages["pooled"], fitter.take(cluster))
    return finish(fitter, target, stages)


def finish(fitter: Fitter, target: int, stages: Stages) -> Stages:
    """Add the last step, which corrects ``stages`` on the target's rows."""
    start = combine(list(stages.values()))
    return stages | {"target": fitter.correct(start, fitter.take([target]))}
