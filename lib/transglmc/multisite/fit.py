"""Newton's method for all sites together, learning the priors on the way."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from transglmc._warnings import warn
from transglmc.families import Family
from transglmc.multisite.clusters import find_clusters
from transglmc.multisite.hierarchy import Hierarchy
from transglmc.multisite.rows import Source, Summary
from transglmc.transfer.sites import EVENTS_TO_FIT

POOLED_ROUNDS, LEAST_ROUNDS, MOST_ROUNDS = 2, 7, 30
UPDATES = 3  # of the variances, in each round
ROWS_TO_FIT = 5  # slopes of a site's own
DISPERSION_ROWS = 10  # a site's dispersion is drawn towards the others' as if by this many rows
SHARPENING, LEAST_DISPERSION = 2.0, 0.25  # see _sharpened
STEPS = np.array([1, 0.5, 0.25, 0.1, 0.01, 0.001, 0])


@dataclass(frozen=True)
class NestedFit:
    """Coefficients of the terms, with the priors and the last summaries that led to them."""

    coef: np.ndarray  # a row for each site
    centres: np.ndarray  # a row for each cluster
    dispersion: np.ndarray
    hierarchy: Hierarchy
    summaries: list[Summary]


def fit_nested(
    sites: Sequence[Source], owners: np.ndarray, family: Family, tick: Callable[[], Any] = int
) -> NestedFit:
    """Fit shared slopes, find clusters from what those leave, and then fit all three levels."""
    rows, levels = np.array([(site.rows, site.level()) for site in sites]).T
    able = (rows >= ROWS_TO_FIT) & (np.array([site.events for site in sites]) >= EVENTS_TO_FIT)
    hierarchy, first = Hierarchy.pooled(owners, levels), 1.0 * (owners < 0)
    coef, common, spent = np.outer(levels, first), 0.0 * first, np.ones(len(sites))
    for done in range(MOST_ROUNDS):
        summaries, goal = [site.summarise(at) for site, at in zip(sites, coef, strict=True)], coef
        for update in range(UPDATES):
            dispersion = estimate_dispersion(summaries, goal, rows - spent, family)
            sharpen = family.has_classes and hierarchy.own.sparse
            divisors = _sharpened(summaries, spent) if sharpen else dispersion
            messages = list(map(Summary.message, summaries, divisors))
            if (done, update) == (POOLED_ROUNDS, 0):
                labels = find_clusters(messages, common[1:], owners.max() + 1, rows * able)
                hierarchy = hierarchy.divided(labels, able, messages)
            common, centres, goal, spent, _ = hierarchy.update(messages)
            tick()
        step, error = search_step(sites, summaries, goal - coef, divisors)
        coef = coef + step * (goal - coef)
        if done + 1 >= LEAST_ROUNDS and abs(error) < len(sites):
            break
    else:
        warn(
            f"The fit had not settled after {MOST_ROUNDS} rounds. Look for extreme values in the "
            "outcome or the offset.",
            ConvergenceWarning,
        )
    return NestedFit(coef, centres, dispersion, hierarchy, summaries)


def estimate_dispersion(
    summaries: Sequence[Summary], coef: np.ndarray, freedom: np.ndarray, family: Family
) -> np.ndarray:
    """Return each site's Pearson estimate at ``coef``, given its residual degrees of freedom."""
    pearson = np.array([s.pearson - 2 * s.gain(at) for s, at in zip(summaries, coef, strict=True)])
    pearson, freedom = np.maximum(pearson, 0), np.maximum(freedom, 0)
    pooled = pearson.sum() / max(freedom.sum(), 1)
    own = (pearson + DISPERSION_ROWS * pooled) / (freedom + DISPERSION_ROWS)
    # Without this floor a perfect fit's information would drown the priors in rounding error.
    floor = 1e-6 + 1e-9 * sum(summary.information[0, 0] for summary in summaries)
    return np.maximum(np.clip(own, *family.dispersion), floor)


def _sharpened(summaries: Sequence[Summary], spent: np.ndarray) -> np.ndarray:
    """Return divisors under 1, for logistic sites that have to find many slopes on their own.

    There the quadratic makes large effects look small. Averaging the likelihood over the doubt in
    a row's log odds, about ``spent / Σ weights``, acts like such a divisor (MacKay 1992). The
    constant is five times his π/8: it was set on synthetic sites that have nothing in common.
    """
    doubt = spent / np.array([summary.information[0, 0] for summary in summaries])
    return np.maximum(1 / np.sqrt(1 + SHARPENING * doubt), LEAST_DISPERSION)


def search_step(
    sites: Iterable[Source],
    summaries: Iterable[Summary],
    moves: Iterable[np.ndarray],
    divisors: Iterable[float],
    curvature: float = 0.0,
) -> tuple[float, float]:
    """Return the best share of ``moves`` for all sites together, and the quadratics' error at 1.

    The moves lead to the least of the quadratics plus the priors. So the objective along them is
    a parabola with its least at 1, plus the amount by which each loss exceeds its quadratic.
    The priors' share of its ``curvature`` may be left out, which errs towards shorter steps.
    """
    errors = np.zeros(len(STEPS))
    for site, summary, move, divisor in zip(sites, summaries, moves, divisors, strict=True):
        errors += site.excess(summary, np.outer(STEPS, move)) / divisor
        curvature += move @ summary.information @ move / divisor
    return STEPS[np.argmin(errors + (1 - STEPS) ** 2 * curvature / 2)], errors[0]
