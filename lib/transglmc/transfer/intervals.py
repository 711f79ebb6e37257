"""Desparsified estimates of the target's slopes, after Tian and Feng (2023).

For column ``j``, let ``z`` be the part of it that the other columns do not explain, as the pooled
sites show it. One Newton step on the target's rows, ``Σ z r / Σ z v x_j`` for residuals ``r`` and
variances ``v``, undoes the shrinkage of that slope. Columns are centred within each site, which
takes care of the intercepts.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats

from transglmc._matrices import Matrix, gram
from transglmc.lasso.lanes import kernel
from transglmc.lasso.threads import interruptibly, stop_flag
from transglmc.transfer.sites import Group, Sites

MAX_COLUMNS = 5000  # several square matrices are held at once
ROWS_PER_COLUMN = 2  # with fewer pooled rows, the nodewise lasso stands in for the inverse


@dataclass(frozen=True)
class Desparsified:
    """Slopes and standard errors in the user's units; infinite where the target cannot tell."""

    estimate: np.ndarray
    error: np.ndarray
    freedom: float  # the target's rows, less what the fit spent on them
    shifted: bool  # the columns are correlated otherwise at the target than in the pool

    def table(self, level: float, names: pd.Index) -> pd.DataFrame:
        """Return the intervals, and the two-sided p-values for a slope of zero."""
        half = stats.t.ppf((1 + level) / 2, self.freedom) * self.error
        p_value = 2 * stats.t.sf(np.abs(self.estimate) / self.error, self.freedom)
        limits = {"lower": self.estimate - half, "upper": self.estimate + half}
        return pd.DataFrame({"estimate": self.estimate, **limits, "p_value": p_value}, names)


def desparsify(
    sites: Sites, target: int, pool: Group, coef: np.ndarray, intercept: float, spent: float
) -> Desparsified:
    """Correct a model that cost the target ``spent`` degrees of freedom. ``pool`` includes it."""
    if len(coef) > MAX_COLUMNS:
        raise ValueError(f"Intervals need at most {MAX_COLUMNS:,} columns, not {len(coef):,}.")
    rows, unit = sites.problem.take(sites.rows(pool)), sites.y_unit / sites.scaling.scale
    ends = np.cumsum([0, *np.diff(sites.bounds)[list(pool)]])
    # The sources stand in for more rows of the target, so its model gives their variances too.
    eta = rows.predictor(coef / unit) + (intercept + coef @ sites.scaling.shift) / sites.y_unit
    mean = rows.family.mean(eta)
    variance = np.maximum(rows.family.variance(mean), 1e-10)
    X, curvature = rows.X[rows.row], rows.weight * variance
    blocks = dict(zip(pool, map(slice, ends, ends[1:]), strict=True))
    pooled, own = (
        reduce(np.add, (_information(X[at], curvature[at]) for at in blocks.values())),
        blocks[target],
    )
    directions = _directions(pooled, _effective_rows(curvature) - len(pool))

    X, curvature, weight = X[own], curvature[own], rows.weight[own]
    local, centre = _information(X, curvature), X.T @ curvature / curvature.sum()
    slope = np.einsum("jk,jk->j", directions, local)
    known = slope > 1e-9 * np.diag(directions) * np.diag(local)
    directions *= (known / np.where(known, slope, 1.0))[:, None]
    residual = weight * (rows.y - mean)[own]
    step = directions @ (X.T @ residual - centre * residual.sum())

    freedom = max(len(weight) - spent, 1.0)
    assumed, observed = weight * curvature, residual**2 * len(weight) / freedom
    assumed *= np.clip(observed.sum() / assumed.sum(), *rows.family.dispersion)
    # The sandwich allows for any variance, but is too small where a column has seen no event.
    sandwiches = (directions @ gram(X, u, centre) * directions for u in (assumed, observed))
    spread = np.maximum(*(product.sum(axis=1) for product in sandwiches))
    usable = known & (len(weight) > spent) & (spread > 0)
    error = np.sqrt(np.where(usable, spread, np.inf))
    shifted = _is_shifted(local, pooled, known, _effective_rows(curvature))
    return Desparsified(coef + usable * step * unit, error * unit, freedom, shifted)


def _information(X: Matrix, curvature: np.ndarray) -> np.ndarray:
    """Return one site's centred information, which is exactly zero for a constant column."""
    centre = X.T @ curvature / curvature.sum()
    information = gram(X, curvature, centre)
    varies = np.diag(information) > 1e-10 * centre**2 * curvature.sum()
    return information * np.outer(varies, varies)


def _effective_rows(weight: np.ndarray) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def _correlation(information: np.ndarray, kept: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diag(information)[kept])
    return information[np.ix_(kept, kept)] / np.outer(sd, sd)


def _directions(information: np.ndarray, rows: float) -> np.ndarray:
    """Return multiples of the inverse's rows; zero for a column that the others determine."""
    varies, directions = np.diag(information) > 0, np.zeros_like(information)
    correlation = _correlation(information, varies)
    if rows >= ROWS_PER_COLUMN * len(correlation):
        values, vectors = np.linalg.eigh(correlation)
        null = values < 1e-9
        inverse = vectors[:, ~null] / values[~null] @ vectors[:, ~null].T
        inverse[np.sum(vectors[:, null] ** 2, axis=1) > 1e-8] = 0
    else:
        lam = np.sqrt(np.log(len(correlation) + 1) / max(rows, 1)) / 2
        inverse = interruptibly(lambda: nodewise(correlation, lam, stop_flag()))
        inverse[np.sum(np.abs(correlation) > 1 - 1e-9, axis=1) > 1] = 0
    directions[np.ix_(varies, varies)] = inverse / np.sqrt(np.diag(information)[varies])
    return directions


@kernel
def nodewise(correlation: np.ndarray, lam: float, stop: np.ndarray) -> np.ndarray:
    """Return the identity less, in row ``j``, the lasso of column ``j`` on the others."""
    p = len(correlation)
    directions = np.eye(p)
    for j in range(p):
        pull = correlation[j].copy()
        for _ in range(0 if stop[0] else 1000):
            largest = 0.0
            for k in range(p):
                free = pull[k] - directions[j, k]
                change = np.sign(free) * max(abs(free) - lam, 0.0) + directions[j, k]
                if k != j and change != 0:
                    directions[j, k] -= change
                    for other in range(p):
                        pull[other] -= change * correlation[k, other]
                    largest = max(largest, abs(change))
            if largest < 1e-7:
                break
    return directions


def _is_shifted(local: np.ndarray, pooled: np.ndarray, known: np.ndarray, rows: float) -> bool:
    """Tell whether a tenth of the columns have a correlation that is far from the pool's."""
    own, others = (np.arctanh(0.99 * _correlation(m, known)) for m in (local, pooled))
    far = np.abs(own - others) > 0.2 + 4 / rows**0.5  # Fisher's z has a variance near 1 / rows
    return bool(far.any(axis=1).sum() > known.sum() / 10)
