"""Pooling with sites weighted by their distance from the target (Sections S.1.3 and S.1.4)."""

from dataclasses import replace

import numpy as np

from transglmc.transfer.distances import distances, has_distance, self_distance
from transglmc.transfer.fits import Fit
from transglmc.transfer.fitter import Fitter, remembered
from transglmc.transfer.sites import Group


def distances_from(fitter: Fitter, target: int, group: Group, *, own: bool) -> np.ndarray:
    """Return each site's distance from the target, whose own is D00 if ``own``, or else zero.

    A site with no distance takes the largest. If the target has none, all are zero.
    """
    if not has_distance(fitter, target):
        return np.zeros(len(group))
    row = distances(fitter, group)[group.index(target)]
    row[group.index(target)] = self_distance(fitter, target) if own else 0.0
    return np.nan_to_num(row, nan=np.nanmax(row))


def inverse_distance(distance: np.ndarray, power: float) -> np.ndarray:
    """Return weights ``D^-q`` that sum to 1. A distance is at least a tenth of the mean."""
    floored = np.maximum(distance / (distance.mean() or 1.0), 0.1)
    weight = (floored.min() / floored) ** power
    return weight / weight.sum()


def spherical(distance: np.ndarray, radius: float) -> np.ndarray:
    """Return weights that sum to 1, for a range of ``radius`` × the largest distance."""
    ratio = np.minimum(distance / (radius * distance.max() or 1.0), 1.0)
    weight = (1 - ratio) ** 2 * (1 + ratio / 2)  # 1 - 1.5 x + 0.5 x³, and never negative
    return weight / weight.sum()


def best_weighted_pool(
    fitter: Fitter, target: int, group: Group, options: list[np.ndarray]
) -> tuple[int, Fit]:
    """Return the option whose pooled fit best predicts the target's held-out rows, and that fit."""
    results = fitter.map(
        lambda weights: _weighted_pool(fitter, target, group, tuple(weights))[fitter.rule], options
    )
    best = int(np.argmin(np.array([loss for loss, _ in results], np.float32)))
    return best, results[best][1]


@remembered
def _weighted_pool(
    fitter: Fitter, target: int, group: Group, weights: tuple[float, ...]
) -> dict[str, tuple[float, Fit]]:
    kept = [site for site, weight in zip(group, weights, strict=True) if weight > 0]
    problem, sizes = fitter.take(kept), np.diff(fitter.sites.bounds)[kept]
    weight = problem.weight * np.repeat([w for w in weights if w > 0], sizes)
    problem = replace(problem, weight=weight * problem.weight.sum() / weight.sum())
    is_target = np.repeat(kept, sizes) == target
    test, results = problem.take(is_target), {}
    for rule, fit in fitter.lasso(problem, fitter.rules).items():
        if fit.fold is None:  # too few events to cross-validate
            results[rule] = np.inf, fit
        else:
            loss = test.deviance(fit.held_out_predictor(test, fit.fold[is_target]))
            results[rule] = loss, replace(fit, fold=None)
    return results
