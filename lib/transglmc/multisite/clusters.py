"""Clusters of sites from their summaries, by the score test of `transglmc.transfer.tree`."""

from collections.abc import Sequence

import numpy as np

from transglmc.multisite.messages import Message
from transglmc.transfer.score import MIN_FOCUS, REST_WEIGHT, Scores, whitening
from transglmc.transfer.tree import grow_tree

MOST_COMPARED = 200  # sites: the smaller ones join the largest cluster, so time stays linear


def find_clusters(
    messages: Sequence[Message], slopes: np.ndarray, columns: int, sizes: np.ndarray
) -> np.ndarray:
    """Number the clusters, largest first. A site whose size is given as zero is not compared.

    ``slopes`` are those of the pooled fit, for the terms after the intercept.
    """
    labels = np.zeros(len(messages), int)
    compared = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_COMPARED, np.sum(sizes > 0))])
    if len(compared) < 2:
        return labels
    order = np.argsort(-np.abs(slopes[:columns]).round(9), kind="stable")
    within, scores, curvature = [], [], 0.0
    for information, pull in (messages[k] for k in compared):
        centre = information[0, 1:] / information[0, 0]  # profiles the site's intercept out
        H = information[1:, 1:] - np.outer(centre, information[0, 1:])
        within.append(H[np.ix_(order, order)])
        scores.append((pull[1:] - centre * pull[0] - H @ slopes)[order])
        curvature += information[0, 0]
    pooled, line = np.sum(within, axis=0), slopes[order]
    focus = max(MIN_FOCUS, np.sum(line**2 * np.diag(pooled) > 4))
    main, rest = whitening(pooled, focus, 1e-9 * curvature)
    whiten = np.hstack([main, rest])
    step = whiten @ (whiten.T @ np.sum(scores, axis=0))
    residual = np.array(scores) - np.array(within) @ step
    leverage = np.array([np.sum(whiten * (H @ whiten)) for H in within])

    whiten = np.hstack([main, rest * REST_WEIGHT**0.5])
    whitened, noise = residual @ whiten, whiten.T @ np.array(within) @ whiten
    lengths, flat = np.trace(noise, axis1=1, axis2=2), noise.reshape(len(noise), -1)
    products, shares = whitened @ whitened.T - np.diag(lengths), leverage / (leverage.sum() or 1)
    signal = line @ pooled @ line / curvature
    found = grow_tree(Scores(products, flat @ flat.T, lengths, shares, curvature, signal)).labels
    rank = np.argsort(np.argsort(-np.bincount(found, sizes[compared]), kind="stable"))
    labels[compared] = rank[found]
    return labels
