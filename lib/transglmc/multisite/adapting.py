"""A new site's coefficients from its own rows, with a finished model as the prior."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from transglmc.multisite.fit import DISPERSION_ROWS, MOST_ROUNDS, search_step
from transglmc.multisite.model import NestedModel
from transglmc.multisite.rows import Site, Summary

UNLIKE = (0.001, 0.01, 0.1)  # variances added to every slope, for a site that is like no other


class _Posterior(NamedTuple):
    summary: Summary  # at the posterior mode
    evidence: float
    spent: float  # degrees of freedom


def adapt_site(model: NestedModel, site: Site) -> tuple[np.ndarray, int | None]:
    """Return the site's coefficients, and its likeliest cluster if that is one of the model's.

    It may be in any cluster, with a chance that follows the cluster's size, or in one of its own.
    The fits under these priors are averaged by their evidence.
    """
    near, slopes = model.within + model.doubt, model.design.owners >= 0
    extras = [model.unit**2 * np.where(slopes, extra, 1.0) for extra in (0, *UNLIKE)]
    priors = [(centre, near) for centre in model.centres]
    priors += [(model.common, near + model.between + extra) for extra in extras]
    chances = np.r_[model.sizes, np.full(len(extras), 1 / len(extras))]

    first = _fit(site, *priors[len(model.sizes)], model.dispersion)
    pearson = first.summary.pearson + DISPERSION_ROWS * model.dispersion
    freedom = max(site.rows - first.spent, 0) + DISPERSION_ROWS
    dispersion = np.clip(pearson / freedom, *site.family.dispersion)
    fits = [_fit(site, *prior, dispersion) for prior in priors]
    weights = softmax(np.log(chances) + [fit.evidence for fit in fits])
    best = int(np.argmax([*weights[: len(model.sizes)], weights[len(model.sizes) :].sum()]))
    coef = weights @ [fit.summary.at for fit in fits]
    return coef, best if best < len(model.sizes) else None


def _fit(site: Site, mean: np.ndarray, variance: np.ndarray, dispersion: float) -> _Posterior:
    """Find the mode by Newton's method, and the evidence by Laplace's."""
    sd, effects = np.sqrt(variance), np.zeros(len(mean))  # effects in units of their prior SD
    effects[0] = (site.level() - mean[0]) / sd[0]  # far from the site's level, Newton is slow
    for _ in range(MOST_ROUNDS):
        summary = site.summarise(mean + sd * effects)
        curvature = np.eye(len(sd)) + sd[:, None] * summary.information * sd / dispersion
        gradient = sd * summary.score / dispersion - effects
        move = np.linalg.solve(curvature, gradient)
        if move @ gradient < 1e-8:
            break
        step, _ = search_step([site], [summary], [sd * move], [dispersion], float(move @ move))
        effects += step * move
    values = np.maximum(np.linalg.eigvalsh(curvature), 1)
    evidence = -summary.loss / dispersion - (effects @ effects + np.log(values).sum()) / 2
    return _Posterior(summary, evidence, np.sum(1 - 1 / values))
