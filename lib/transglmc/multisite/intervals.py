"""How well each site's coefficients are known."""

from dataclasses import replace

import numpy as np

from transglmc.multisite.fit import NestedFit
from transglmc.multisite.messages import Belief
from transglmc.multisite.rows import Summary
from transglmc.multisite.variances import Level

DOUBT = 2.0  # times a column's mean square of effects, which few sites tend to understate
WIDE = 4.0  # times the largest common variance


def site_beliefs(fit: NestedFit) -> list[Belief]:
    """Return each site's posterior, under priors that take no effect for granted as zero.

    The priors that predict best hold most effects close to zero, and intervals under them would
    miss the small ones. Here the common effects are hardly shrunk, and no cluster or site effect
    has less variance than is usual in its column.
    """
    levels, common = fit.hierarchy, fit.hierarchy.common.variance
    flat = replace(levels.common, variance=(common > 0) * max(WIDE * common.max(), 1))
    wide = replace(levels, common=flat, cluster=_floored(levels.cluster), own=_floored(levels.own))
    return wide.beliefs(list(map(Summary.message, fit.summaries, fit.dispersion)))


def _floored(level: Level) -> Level:
    floor = DOUBT * level.spread * level.variance.any(axis=0)
    return replace(level, variance=np.maximum(level.variance, floor))
