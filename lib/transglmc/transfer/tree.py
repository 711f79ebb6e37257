"""A merge tree of sites from their scores, and the cut that turns it into clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, ndtri_exp

from .score import Scores

LEVEL = 0.05
SPREAD_MARGIN = 2.0  # clusters must lie this much further apart than neighbouring sites do,
SIGNAL_MARGIN = 0.25  # or by this share of the signal that the pooled fit found


@dataclass(frozen=True)
class Tree:
    """Merge ``m`` joins the nodes ``children[m]`` into node ``sites + m``, as in SciPy."""

    children: np.ndarray
    sizes: np.ndarray  # of the two children
    z: np.ndarray  # the evidence that they differ, as a normal deviate
    z_needed: np.ndarray
    distance: np.ndarray  # the root mean square difference of their linear predictors
    distance_needed: float
    split: np.ndarray
    labels: np.ndarray  # each site's cluster
    site_distances: np.ndarray


def _compare(scores: Scores, a: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the evidence that group ``a`` differs from each group, and the squared distance."""
    usable = scores.shares > 1e-12
    w = usable / np.where(usable, scores.shares, 1.0)
    products, squares = np.diag(scores.products) * w**2, np.diag(scores.squares) * w**4
    gap = products[a] + products - 2 * scores.products[a] * w[a] * w
    variance = 2 * (squares[a] + squares + 2 * scores.squares[a] * (w[a] * w) ** 2)
    mean = scores.lengths[a] * w[a] ** 2 + scores.lengths * w**2
    known = usable & usable[a] & (variance > 1e-9 * mean**2) & (mean > 1e-12)
    mean = np.where(known, mean, 1.0)
    # Wilson and Hilferty: the cube root of a chi-squared variable is close to normal.
    spread = np.where(known, variance, 1.0) / (9 * mean**2)
    z = (np.cbrt(np.maximum(1 + gap / mean, 0)) - 1 + spread) / np.sqrt(spread)
    return np.where(known, z, 0.0).round(6), np.where(known, gap, 0.0) / scores.curvature


def grow_tree(scores: Scores, level: float = LEVEL) -> Tree:
    """Merge the two groups with the least evidence of a difference until one is left, and cut."""
    count = len(scores.shares)
    groups = Scores(*(np.copy(value) for value in vars(scores).values()))  # type: ignore[arg-type]
    z, gaps = np.stack([_compare(groups, a) for a in range(count)], axis=1)
    np.fill_diagonal(z, np.inf)
    np.fill_diagonal(gaps, 0.0)
    node, size, nearest = np.arange(count), np.ones(count, int), z.argmin(axis=1)
    merges = np.empty((count - 1, 6))
    for m in range(count - 1):
        a = int(np.argmin(z[np.arange(count), nearest]))
        a, b = sorted((a, int(nearest[a])))
        merges[m] = node[a], node[b], size[a], size[b], z[a, b], _compare(groups, a)[1][b]
        for array in groups.products, groups.squares, groups.lengths, groups.shares, size:
            array[a] += array[b]
        for matrix in groups.products, groups.squares:
            matrix[:, a] += matrix[:, b]
        node[a], size[b] = count + m, 0
        z[a] = z[:, a] = np.where(size > 0, _compare(groups, a)[0], np.inf)
        z[b] = z[:, b] = z[a, a] = np.inf
        # Any pair is found from its newer member's row, so only these rows need a new search.
        stale = (size > 0) & ((nearest == a) | (nearest == b) | (np.arange(count) == a))
        nearest[stale] = z[stale].argmin(axis=1)

    children, sizes = merges[:, :2].astype(int), merges[:, 2:4].astype(int)
    z_needed, margin = _z_needed(sizes, level), _margin(gaps, scores.signal)
    split = (merges[:, 4] > z_needed) & (merges[:, 5] > margin)
    labels = _cut(children, split)
    distance, site_distances = np.sqrt(np.maximum(merges[:, 5], 0)), np.sqrt(np.maximum(gaps, 0))
    return Tree(
        children, sizes, merges[:, 4], z_needed, distance, margin**0.5, split, labels, site_distances
    )


def _z_needed(sizes: np.ndarray, level: float) -> np.ndarray:
    """Bonferroni's threshold over the merges, and the ways to divide each into parts this size.

    The tree was grown from the data, so its splits are already among the most striking ones.
    """
    ways = gammaln(sizes.sum(axis=1) + 1) - gammaln(sizes + 1).sum(axis=1)
    return -ndtri_exp(np.log(level / max(len(sizes), 1)) - ways)


def _margin(gaps: np.ndarray, signal: float) -> float:
    """Return the least squared distance that makes two clusters, not one loose one."""
    if len(gaps) < 3:
        return SIGNAL_MARGIN * signal
    neighbours = np.median(np.min(gaps + np.diag(np.full(len(gaps), np.inf)), axis=1))
    return float(np.clip(SPREAD_MARGIN * neighbours, 0, SIGNAL_MARGIN * signal))


def _cut(children: np.ndarray, split: np.ndarray) -> np.ndarray:
    """Label the sites. A merge above a split is undone too, and is marked so in ``split``."""
    count = len(children) + 1
    for m, pair in enumerate(children):
        split[m] |= split[pair[pair >= count] - count].any()
    top = np.arange(2 * count - 1)
    for m in np.flatnonzero(~split)[::-1]:
        top[children[m]] = top[count + m]
    return np.unique(top[:count], return_inverse=True)[1]
