"""The paper's three weighted variants of Trans-GLM (Section S.1)."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..lasso import checks
from ..transfer.aggregation import aggregate, can_split
from ..transfer.fitter import Fitter
from ..transfer.stages import Stages, finish, fit_stages
from ..transfer.weights import best_weighted_pool, distances_from, inverse_distance, spherical
from .transfer import Labels, ScreeningEstimator


def _grid(name: str, values: Any, least: float) -> list[float]:
    """Return a tuning grid, which may be given as one number."""
    grid = np.atleast_1d(np.asarray(values, dtype=object)).tolist()
    for value in grid or [values]:
        checks.check_number(name, value, least)
    return [float(value) for value in grid]


class TransGLMQ(ScreeningEstimator):
    """Average Trans-GLM fits on the best one, two, ... sources, by Q-aggregation.

    The candidates see half of the target, and the other half sets their weights. A target with
    under six events cannot be halved, and gets `TransGLM`'s fit. See there for other arguments.

    Parameters
    ----------
    entropy_penalties : float or list of float
        The values of λθ to cross-validate. Larger ones give more even weights.

    Attributes
    ----------
    weights_ : Series
        Each candidate's weight, by its number of sources.
    entropy_penalty_ : float
    """

    method = "Trans-GLM-Q"
    entropy_penalties: float | Sequence[float]

    def __init__(
        self,
        target: Hashable = None,
        *,
        family: str = "binomial",
        sources: Labels = "auto",
        entropy_penalties: float | Sequence[float] = (0.5, 4.0, 32.0),
        screening: str = "greedy",
        screening_margin: float = 2.0,
        site_intercepts: bool = False,
        rule: str = "min",
        folds: int = 5,
        l1_ratio: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self._store(locals())

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        grid = _grid("entropy_penalties", self.entropy_penalties, 0.001)
        sources = self._choose_sources(fitter, target)
        if sources and can_split(fitter, target):
            stages, weights, self.entropy_penalty_ = aggregate(fitter, target, sources, grid)
        else:
            stages = fit_stages(fitter, target, sources)
            weights, self.entropy_penalty_ = {len(sources): 1.0}, np.nan
        self.weights_ = pd.Series(weights, name="weight").rename_axis("sources")
        return stages


class WeightingEstimator(ScreeningEstimator):
    """Trans-GLM whose pooled step weights each site by its distance from the target."""

    def _fit_weighted(
        self,
        fitter: Fitter,
        target: int,
        weigh: Callable[[np.ndarray, float], np.ndarray],
        grid: list[float],
        *,
        own_distance: bool,
    ) -> tuple[Stages, float]:
        sources = self._choose_sources(fitter, target)
        group = tuple(sorted((target, *sources)))
        self._measure_distances(fitter, target, group)
        distance = distances_from(fitter, target, group, own=own_distance)
        options, best = [weigh(distance, value) for value in grid], 0
        if sources:
            best, pooled = best_weighted_pool(fitter, target, group, options)
            stages = finish(fitter, target, {"pooled": pooled})
        else:
            stages = fit_stages(fitter, target, sources)
        labels = fitter.sites.table.index[list(group)]
        self.weights_ = pd.Series(options[best], labels, name="weight")
        return stages, grid[best]


class TransGLMIDW(WeightingEstimator):
    """Trans-GLM with inverse distance weights ``D^-q``. See `TransGLM` for other arguments.

    The target's own distance is the largest between two of its per-fold fits.

    Parameters
    ----------
    powers : float or list of float
        The values of q to choose from, by the loss on the target's held-out rows.

    Attributes
    ----------
    weights_ : Series
        Each pooled site's weight.
    power_ : float
    distances_ : DataFrame
    """

    method = "Trans-GLM-IDW"
    powers: float | Sequence[float]

    def __init__(
        self,
        target: Hashable = None,
        *,
        family: str = "binomial",
        sources: Labels = "auto",
        powers: float | Sequence[float] = (1.0, 2.0, 4.0),
        screening: str = "greedy",
        screening_margin: float = 2.0,
        site_intercepts: bool = False,
        rule: str = "min",
        folds: int = 5,
        l1_ratio: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self._store(locals())

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        grid = _grid("powers", self.powers, 0)
        stages, self.power_ = self._fit_weighted(
            fitter, target, inverse_distance, grid, own_distance=True
        )
        return stages


class TransGLMSPH(WeightingEstimator):
    """Trans-GLM with spherical weights, which reach zero at distance r. See `TransGLM`.

    Parameters
    ----------
    ranges : float or list of float
        The values of r to choose from, as multiples of the largest distance from the target.

    Attributes
    ----------
    weights_ : Series
        Each pooled site's weight.
    range_ : float
    distances_ : DataFrame
    """

    method = "Trans-GLM-SPH"
    ranges: float | Sequence[float]

    def __init__(
        self,
        target: Hashable = None,
        *,
        family: str = "binomial",
        sources: Labels = "auto",
        ranges: float | Sequence[float] = (1.0, 1.5, 3.0),
        screening: str = "greedy",
        screening_margin: float = 2.0,
        site_intercepts: bool = False,
        rule: str = "min",
        folds: int = 5,
        l1_ratio: float = 1.0,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self._store(locals())

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        grid = _grid("ranges", self.ranges, 0.001)
        stages, self.range_ = self._fit_weighted(
            fitter, target, spherical, grid, own_distance=False
        )
        return stages
