"""Confidence intervals of a staged lasso fit, and saying when to doubt them."""

from typing import Any

import numpy as np
import pandas as pd

from transglmc._warnings import FewEventsWarning, warn
from transglmc.transfer.intervals import desparsify
from transglmc.transfer.sites import Sites

EVENTS_FOR_INTERVALS, EVENTS_PER_SLOPE = 20, 10  # see benchmarks/interval_coverage.py
OTHER_ROWS = (
    "These are not the rows that the model was fitted to. Pass the same X, y, sites= and "
    "sample_weight= as to fit."
)


def desparsified_intervals(model: Any, data: Sites, level: float) -> pd.DataFrame:
    """Do the work of ``StagedEstimator.confidence_intervals``."""
    if not (
        data.labels == list(model.sites_.index)
        and np.array_equal(data.table, model.sites_)
        and np.allclose(data.scaling.scale, model.scale_, rtol=1e-5, atol=0)
    ):
        raise ValueError(OTHER_ROWS)
    target = data.labels.index(model.target_)
    pool = tuple(sorted({target, *map(data.labels.index, model.informative_)}))
    slopes, rows = np.count_nonzero(model.coef_), model.sites_["rows"].to_numpy()
    # A slope of the target's own step costs it a degree of freedom; a borrowed one, its share.
    own = np.count_nonzero(model.stages_.get("target", 0))
    spent = 1 + own + (slopes - own) * rows[target] / rows[list(pool)].sum()
    result = desparsify(data, target, pool, model.coef_, model.intercept_, spent)

    events, unit = data.events([target]), data.problem.family.counted
    if events < EVENTS_FOR_INTERVALS:
        warn(
            f"The target {model.target_!r} has too few {unit} ({events}) for trustworthy "
            f"intervals. Under {EVENTS_FOR_INTERVALS}, they tend to be too wide and their "
            "estimates erratic.",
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
