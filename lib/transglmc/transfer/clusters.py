"""From distances to the target's cluster: a partition, then the merge step."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from transglmc.transfer.fitter import Fitter
from transglmc.transfer.screening import screen
from transglmc.transfer.sites import Group

CLUSTERINGS = ("hdbscan", "dbscan", "hierarchical")
NOISE = -1


def partition(
    distances: np.ndarray, clustering: str = "hdbscan", min_cluster_size: int = 2
) -> np.ndarray:
    """Label each site with its cluster, or -1 for noise, which includes sites with no distance.

    DBSCAN's radius is the upper Tukey fence of the distances to nearest neighbours. Average
    linkage is cut at the largest gap between merges. With fewer than three sites that have a
    distance, or with all distances equal, every site is noise.
    """
    labels = np.full(len(distances), NOISE)
    known = np.flatnonzero(~np.isnan(np.diag(distances)))
    matrix = np.array(distances[np.ix_(known, known)], dtype=np.float64)
    if len(known) < 3 or np.ptp(squareform(matrix)) == 0:
        return labels
    if clustering == "hdbscan":
        from hdbscan import HDBSCAN  # slow to import, and most estimators never need it

        found = HDBSCAN(min_cluster_size, min_samples=1, metric="precomputed").fit_predict(matrix)
    elif clustering == "dbscan":
        from sklearn.cluster import DBSCAN

        low, high = np.quantile(np.sort(matrix)[:, 1], [0.25, 0.75])
        radius = high + 1.5 * (high - low) + 1e-12
        found = DBSCAN(radius, min_samples=min_cluster_size, metric="precomputed").fit_predict(
            matrix
        )
    else:
        tree = linkage(squareform(matrix), "average")
        found = fcluster(tree, tree[np.argmax(np.diff(tree[:, 2])), 2], "distance") - 1
        found[np.bincount(found)[found] < min_cluster_size] = NOISE
    labels[known] = found
    return labels


def merge(
    fitter: Fitter, target: int, group: Group, labels: np.ndarray, screening: str, margin: float
) -> Group:
    """Screen the other clusters as sources for the target's, and join those that pass."""
    clusters = [tuple(np.array(group)[labels == label].tolist()) for label in np.unique(labels)]
    home = clusters.pop(next(at for at, members in enumerate(clusters) if target in members))
    return tuple(sorted(home + screen(fitter, home, clusters, screening, margin).accepted))
