"""This project's own estimator: Trans-GLMC with clusters found by a score test."""

import pandas as pd

from transglmc._checks import check_number
from transglmc.estimators.base import estimator
from transglmc.estimators.staged import StagedEstimator
from transglmc.estimators.transfer import Labels
from transglmc.transfer.fitter import Fitter
from transglmc.transfer.guarded import guarded_stages, score_tree
from transglmc.transfer.sites import EVENTS_TO_FIT
from transglmc.transfer.stages import Stages
from transglmc.transfer.tree import LEVEL


@estimator
class TransGLMCScore(StagedEstimator):
    """Trans-GLMC whose clusters come from a score test on one pooled fit.

    It is not the paper's method, and the paper's theorems do not cover its test. Sites outside
    the target's cluster are dropped if they do not help it. The first two steps are refitted with
    adaptive penalties, and the last keeps its slopes, only where held-out rows favour that.

    Parameters
    ----------
    cluster : "auto" or list of site labels
    significance : float
        Roughly the chance of finding several clusters when all sites share their slopes.
    site_intercepts : bool
        Give each site an intercept in the three steps. The test always does.

    Attributes
    ----------
    cluster_ : list
        The target's cluster, the target included.
    partition_ : Series
        Every site's cluster. A site can differ from its place in the tree, because each is
        finally compared with whole clusters.
    distances_ : DataFrame
        The estimated root mean square difference between two sites' linear predictors.
    merges_ : DataFrame
        The tree, a row per merge. ``left`` and ``right`` number the sites as ``partition_`` orders
        them, and then the merges, as SciPy does. A merge is undone (``split``) if ``z`` and
        ``distance`` both exceed what is needed, or if one below it is. These three attributes
        are None if ``cluster`` is given.

    Examples
    --------
    >>> import transglmc as tg
    >>> draw = tg.simulate(cluster_sources=4)
    >>> model = tg.TransGLMCScore(target=0, random_state=0)
    >>> model.fit(draw.X, draw.y, sites=draw.sites).cluster_
    [0, 1, 2, 3, 4]
    """

    method = "Trans-GLMC-Score"
    _stage_names = ("pooled", "cluster", "target")
    cluster: Labels = "auto"
    significance: float = LEVEL
    site_intercepts: bool = True

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        check_number("significance", self.significance, 1e-300, 1)
        sites, given = fitter.sites, fitter.sites.find(self.cluster, "cluster", ("auto",))
        self.partition_ = self.distances_ = self.merges_ = None
        if given is None:
            tree, labels = score_tree(fitter, self.significance), sites.table.index
            given = tuple((tree.labels == tree.labels[target]).nonzero()[0].tolist())
            if sites.events([target]) < EVENTS_TO_FIT:  # its place in the tree is then arbitrary
                given = sites.others([])
            self.partition_ = pd.Series(tree.labels, labels, name="cluster")
            # Every target's model looks at the same matrix, which is large if the sites are many.
            self.distances_ = pd.DataFrame(tree.site_distances, labels, labels, copy=False)
            self.merges_ = pd.DataFrame(
                {
                    "left": tree.children[:, 0],
                    "right": tree.children[:, 1],
                    "sites": tree.sizes.sum(axis=1),
                    "z": tree.z,
                    "z_needed": tree.z_needed,
                    "distance": tree.distance,
                    "distance_needed": tree.distance_needed,
                    "split": tree.split,
                }
            )
        cluster = tuple(sorted({target, *given}))
        stages, sources = guarded_stages(fitter, target, cluster)
        self.cluster_, self.informative_ = sites.name(cluster), sites.name(sources)
        return stages
