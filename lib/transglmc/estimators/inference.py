"""Confidence intervals of a fitted estimator: checking its data, and saying when to doubt them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..lasso import checks
from ..lasso.families import get_family
from ..lasso.warn import warn
from ..transfer.intervals import desparsify
from ..transfer.sites import Sites, make_sites
from .fitting import FewEventsWarning

if TYPE_CHECKING:
    from .base import SiteEstimator

MIN_EVENTS, EVENTS_PER_SLOPE = 20, 10  # see benchmarks/interval_coverage.py


def confidence_intervals(
    model: "SiteEstimator", X: Any, y: Any, sites: Any, level: float, weight: Any, offset: Any
) -> pd.DataFrame:
    """Do the work of ``SiteEstimator.confidence_intervals``."""
    checks.check_number("level", level, 1e-9, 1 - 1e-9)
    data = _training_data(model, X, y, sites, weight, offset)
    target = data.labels.index(model.target_)
    pool = tuple(sorted({target, *map(data.labels.index, model.informative_)}))
    slopes, rows = np.count_nonzero(model.coef_), model.sites_["rows"].to_numpy()
    # A slope of the target's own step costs it a degree of freedom; a borrowed one, its share.
    own = np.count_nonzero(model.stages_.get("target", 0))
    spent = 1 + own + (slopes - own) * rows[target] / rows[list(pool)].sum()
    result = desparsify(data, target, pool, model.coef_, model.intercept_, spent)

    events, unit = data.events([target]), "rows" if model.family == "gaussian" else "events"
    if events < MIN_EVENTS:
        warn(
            f"The target {model.target_!r} has too few {unit} ({events}) for trustworthy "
            f"intervals. Under {MIN_EVENTS}, they tend to be too wide and their estimates erratic.",
            FewEventsWarning,
        )
    elif events < EVENTS_PER_SLOPE * spent:
        warn(
            f"The target {model.target_!r} has {events} {unit}, under {EVENTS_PER_SLOPE} for each "
            f"of the {spent:.0f} or so coefficients that rest on its own rows. The intervals can "
            "miss large effects more often than their level says.",
            FewEventsWarning,
        )
    if result.shifted:
        warn(
            f"The predictors are correlated differently at the target {model.target_!r} than at "
            "the sites it borrows from. If their slopes differ too, the intervals miss more often "
            "than their level says.",
            UserWarning,
        )
    return result.table(level, model.stages_.index)


def _training_data(
    model: "SiteEstimator", X: Any, y: Any, sites: Any, weight: Any, offset: Any
) -> Sites:
    """Group the rows by site, and refuse any but those that ``model`` was fitted to."""
    rows = len(model.linear_predictor(X, offset=offset))  # checks the columns, and the offset
    if offset is not None and not model.has_offset_:
        raise ValueError("This model was fitted without an offset, so leave offset= out here too.")
    labels = [model.target_] * rows if sites is None else sites
    data = make_sites(X, y, labels, offset, weight, get_family(model.family), seed=0)
    same_sites = data.labels == list(model.sites_.index)
    if not (
        same_sites
        and np.array_equal(data.table, model.sites_)
        and np.allclose(data.scaling.scale, model.scale_, rtol=1e-5, atol=0)
    ):
        raise ValueError(
            "These are not the rows that the model was fitted to. Pass the same X, y, sites= and "
            "sample_weight= as to fit."
        )
    return data
