"""A merge tree of sites from their scores, and the cut that turns it into clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, ndtri, ndtri_exp

from transglmc.transfer.score import Scores

Pair = tuple[np.ndarray, ...]

LEVEL = 0.02  # half for the tree's splits, and half for single sites
SPREAD_MARGIN, SIGNAL_MARGIN, MISFIT_MARGIN = 3.0, 0.5, 0.5


@dataclass(frozen=True)
class Tree:
    """Merge ``m`` joins the nodes ``children[m]`` into node ``sites + m``, as in SciPy."""

    children: np.ndarray
    sizes: np.ndarray  # of the two children
    z: np.ndarray  # the evidence that they differ, as a normal deviate
    z_needed: np.ndarray
    distance: np.ndarray  # the root mean square difference of their linear predictors
    distance_needed: np.ndarray
    split: np.ndarray
    labels: np.ndarray  # each site's cluster
    site_distances: np.ndarray


def _test(
    products: Pair, squares: Pair, lengths: Pair, shares: Pair
) -> tuple[np.ndarray, np.ndarray]:
    """Return the evidence that groups a and b differ, and their squared distance, unscaled.

    Each argument holds the sums for a, for b and, if it is about pairs of rows, between the two.
    """
    usable = (shares[0] > 1e-12) & (shares[1] > 1e-12)
    a, b = (usable / np.where(usable, share, 1.0) for share in shares)
    gap = products[0] * a**2 + products[1] * b**2 - 2 * products[2] * a * b
    variance = 2 * (squares[0] * a**4 + squares[1] * b**4 + 2 * squares[2] * (a * b) ** 2)
    mean = lengths[0] * a**2 + lengths[1] * b**2
    known = (variance > 1e-9 * mean**2) & (mean > 1e-12)
    mean = np.where(known, mean, 1.0)
    # Wilson and Hilferty: the cube root of a chi-squared variable is close to normal.
    spread = np.where(known, variance, 1.0) / (9 * mean**2)
    z = (np.cbrt(np.maximum(1 + gap / mean, 0)) - 1 + spread) / np.sqrt(spread)
    return np.where(known, z, 0.0).round(6), np.where(known, gap, 0.0)


def _compare(scores: Scores, a: int) -> tuple[np.ndarray, np.ndarray]:
    """Test group ``a`` against each group."""
    pairs = ((m[a, a], np.diag(m), m[a]) for m in (scores.products, scores.squares))
    z, gap = _test(*pairs, *((v[a], v) for v in (scores.lengths, scores.shares)))
    return z, gap / scores.curvature


def _compare_with_clusters(scores: Scores, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test each site (a row) against each cluster (a column), leaving the site out of its own."""
    member = np.eye(labels.max() + 1)[labels]
    sums: list[Pair] = []
    for matrix in scores.products, scores.squares:
        own, across = np.diag(matrix)[:, None], matrix @ member
        within = np.sum(member * across, axis=0) - member * (2 * across - own)
        sums.append((own, within, across - member * own))
    sums += [
        (v[:, None], v @ member - member * v[:, None]) for v in (scores.lengths, scores.shares)
    ]
    z, gap = _test(*sums)
    return z, gap / scores.curvature


def _reassign(scores: Scores, labels: np.ndarray, level: float, loose: float) -> np.ndarray:
    """Mend early merges, which rest on few rows, by comparing each site with whole clusters.

    A site moves to the nearest cluster, and then stands alone if it clearly differs from that.
    """
    sites = np.arange(len(labels))
    _, gap = _compare_with_clusters(scores, labels)
    gap[:, np.bincount(labels) == 1] = np.inf
    moves = (np.bincount(labels)[labels] > 1) & (gap.min(axis=1) < gap[sites, labels])
    labels = np.unique(np.where(moves, gap.argmin(axis=1), labels), return_inverse=True)[1]
    z, gap = (values[sites, labels] for values in _compare_with_clusters(scores, labels))
    member = np.eye(labels.max() + 1)[labels]
    sums = np.sum(member * (scores.products @ member), axis=0), scores.shares @ member
    alone = (z > -ndtri(level / 2 / len(labels))) & (gap > _margin(scores, *sums, loose)[labels])
    return np.unique(np.where(alone, len(labels) + sites, labels), return_inverse=True)[1]


def grow_tree(scores: Scores, level: float = LEVEL) -> Tree:
    """Merge the two groups with the least evidence of a difference until one is left, and cut."""
    count = len(scores.shares)
    groups = Scores(*(np.copy(value) for value in vars(scores).values()))  # type: ignore[arg-type]
    z, gaps = np.stack([_compare(groups, a) for a in range(count)], axis=1)
    np.fill_diagonal(z, np.inf)
    np.fill_diagonal(gaps, 0.0)
    node, size, nearest = np.arange(count), np.ones(count, int), z.argmin(axis=1)
    merges, loose = np.empty((count - 1, 7)), _looseness(gaps, scores.signal)
    for m in range(count - 1):
        a = int(np.argmin(z[np.arange(count), nearest]))
        a, b = sorted((a, int(nearest[a])))
        merges[m, :6] = node[a], node[b], size[a], size[b], z[a, b], _compare(groups, a)[1][b]
        for array in groups.products, groups.squares, groups.lengths, groups.shares, size:
            array[a] += array[b]
        for matrix in groups.products, groups.squares:
            matrix[:, a] += matrix[:, b]
        merges[m, 6] = _margin(scores, groups.products[a, a], groups.shares[a], loose)
        node[a], size[b] = count + m, 0
        z[a] = z[:, a] = np.where(size > 0, _compare(groups, a)[0], np.inf)
        z[b] = z[:, b] = z[a, a] = np.inf
        # Any pair is found from its newer member's row, so only these rows need a new search.
        stale = (size > 0) & ((nearest == a) | (nearest == b) | (np.arange(count) == a))
        nearest[stale] = z[stale].argmin(axis=1)

    children, sizes = merges[:, :2].astype(int), merges[:, 2:4].astype(int)
    z_needed = _z_needed(sizes, level)
    split = (merges[:, 4] > z_needed) & (merges[:, 5] > merges[:, 6])
    labels = _reassign(scores, _cut(children, split), level, loose)
    distance, site_distances = np.sqrt(np.maximum(merges[:, 5], 0)), np.sqrt(np.maximum(gaps, 0))
    return Tree(
        children,
        sizes,
        merges[:, 4],
        z_needed,
        distance,
        np.sqrt(merges[:, 6]),
        split,
        labels,
        site_distances,
    )


def _z_needed(sizes: np.ndarray, level: float) -> np.ndarray:
    """Bonferroni's threshold over the merges, and the ways to divide each into parts this size.

    The tree was grown from the data, so its splits are already among the most striking ones.
    """
    ways = gammaln(sizes.sum(axis=1) + 1) - gammaln(sizes + 1).sum(axis=1)
    return -ndtri_exp(np.log(level / 2 / max(len(sizes), 1)) - ways)


def _looseness(gaps: np.ndarray, signal: float) -> float:
    """Return the squared distance up to which sites count as one loose cluster.

    With enough rows any difference is significant. Clusters must also lie further apart than
    near sites do, or else by a good part of the whole signal.
    """
    count = len(gaps)
    others = gaps[~np.eye(count, dtype=bool)].reshape(count, count - 1)
    near = np.median(np.quantile(others, 0.25, axis=1)) if count > 3 else 0.0
    return float(max(min(SPREAD_MARGIN * near, SIGNAL_MARGIN * signal), 0.0))


def _margin(scores: Scores, products: np.ndarray, shares: np.ndarray, loose: float) -> np.ndarray:
    """Return the least squared distance that can divide each of some groups, given their sums.

    Where the pooled fit is far off, sites with equal slopes but unequal predictors look different.
    """
    misfit = products / np.maximum(shares, 1e-6) ** 2 / scores.curvature
    return np.maximum(loose, MISFIT_MARGIN * misfit)


def _cut(children: np.ndarray, split: np.ndarray) -> np.ndarray:
    """Label the sites. A merge above a split is undone too, and is marked so in ``split``."""
    count = len(children) + 1
    for m, pair in enumerate(children):
        split[m] |= split[pair[pair >= count] - count].any()
    top = np.arange(2 * count - 1)
    for m in np.flatnonzero(~split)[::-1]:
        top[children[m]] = top[count + m]
    return np.unique(top[:count], return_inverse=True)[1]
