"""The nested model as the tables that its users read."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from transglmc._matrices import Matrix
from transglmc.estimators.extrapolation import find_limits
from transglmc.families import Family
from transglmc.multisite.design import Design
from transglmc.multisite.messages import Belief
from transglmc.multisite.model import NestedModel


def learned_tables(
    model: NestedModel, sites: pd.DataFrame, clusters: Any, names: pd.Index, ranges: Any = None
) -> dict[str, Any]:
    """Return the attributes of `MultiSiteGLM` but its target's. ``limits_`` needs ``ranges``."""
    design, labels = model.design, sites.index
    (intercepts, slopes), (intercept, common) = model.lines(model.coef), model.lines(model.common)
    spread = np.sqrt([model.between, model.within])[:, 1 : 1 + len(names)]
    curves: dict[Hashable, pd.DataFrame] = {
        names[curve.column]: pd.DataFrame(model.heights(curve).T, curve.knots, labels)
        for curve in design.curves
    }
    found = {
        "sites_": sites,
        "site_coef_": pd.DataFrame(slopes, labels, names),
        "site_intercept_": pd.Series(intercepts, labels, name="intercept"),
        "common_coef_": pd.Series(common, names, name="common"),
        "common_intercept_": float(intercept),
        "curves_": curves,
        "heterogeneity_": pd.DataFrame(
            (spread * design.sd / design.scale).T, names, ["cluster", "site"]
        ),
        "partition_": pd.Series(clusters, labels, name="cluster"),
        "scale_": design.sd,
        "nested_": model.to_dict(),
    }
    if ranges is not None:
        limits = find_limits(ranges, np.abs(slopes).max(axis=0) / model.unit, design.sd)
        found["limits_"] = pd.DataFrame(limits.T, names, ["lower", "upper"])
    return found


def slope_intervals(belief: Belief, design: Design, level: float, names: pd.Index) -> pd.DataFrame:
    """Return a site's slopes in the units of ``X``. A constant column gets infinite limits."""
    slopes, known = slice(1, 1 + len(names)), np.isfinite(design.scale)
    mean, sd = belief.mean[slopes], np.sqrt(np.diag(belief.covariance)[slopes])
    estimate = mean / design.scale
    margin = np.where(known, ndtri((1 + level) / 2) * sd / design.scale, np.inf)
    p_value = np.where(known, 2 * ndtr(-np.abs(mean) / sd), 1.0)
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({"estimate": estimate, **limits, "p_value": p_value}, names)


def mean_intervals(
    belief: Belief, design: Design, level: float, X: Matrix, family: Family
) -> pd.DataFrame:
    """Return a site's expected outcome for each row of ``X``."""
    terms, origin = design.expand(X)
    eta = terms @ belief.mean + origin @ belief.mean
    weighed = terms @ belief.covariance + origin @ belief.covariance
    variance = (terms * weighed).sum(axis=1) + weighed @ origin
    margin = ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    ends = family.mean(np.column_stack([eta, eta - margin, eta + margin]))
    return pd.DataFrame(ends, columns=["estimate", "lower", "upper"])
