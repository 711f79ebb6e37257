"""Fitting one estimator or many on the same data, doing once the work that they share."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import validate_data
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ..lasso import checks
from ..lasso.families import get_family
from ..lasso.warn import warn
from ..transfer.fitter import Fitter
from ..transfer.sites import MIN_EVENTS, Sites, find_site, list_labels, make_sites, number_sites

if TYPE_CHECKING:
    from .base import SiteEstimator

E = TypeVar("E", bound="SiteEstimator")
PROGRESS_DELAY = 5.0  # seconds before a fit counts as long


class FewEventsWarning(UserWarning):
    """A site has too few events for some step, which was done another way."""


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes longer than a small fit


def fit_together(
    estimators: Sequence[E],
    X: Any,
    y: ArrayLike,
    *,
    sites: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> list[E]:
    """Fit several estimators in place, with the results of separate fits in less time.

    Estimators with the same ``family`` and ``random_state`` share their screening, their
    distances and their pooled fits. The data arguments are those of ``fit``.

    Returns
    -------
    list
        The ``estimators``, fitted.
    """
    return list(fit_in_turn(estimators, X, y, sites, sample_weight, offset))


def fit_in_turn(
    estimators: Sequence[E], X: Any, y: Any, sites: Any, sample_weight: Any, offset: Any
) -> Iterator[E]:
    """Do the work of `fit_together`, yielding each estimator as soon as it is fitted."""
    matrix = checks.check_matrix(X)
    names = X.columns if isinstance(X, pd.DataFrame) else pd.RangeIndex(matrix.shape[1])
    for estimator in estimators:
        estimator._check_arguments()
    shared: dict[Hashable, tuple[Sites, dict[Hashable, Any]]] = {}
    any_seed = int(np.random.default_rng().integers(2**63))
    quiet = not any(estimator.progress for estimator in estimators)
    bar = tqdm(desc="Fitting", unit=" lassos", delay=PROGRESS_DELAY, leave=False, disable=quiet)
    # The matrices here are small or thin: BLAS threads would only fight with n_jobs.
    with bar, _thread_pools().limit(limits=1, user_api="blas"):
        for estimator in estimators:
            seed, labels = _seed(estimator.random_state, any_seed), sites
            key = estimator.family, seed, estimator.target if sites is None else None
            if sites is None:
                labels = [0 if estimator.target is None else estimator.target] * matrix.shape[0]
            if key not in shared:
                family = get_family(estimator.family)
                shared[key] = make_sites(matrix, y, labels, offset, sample_weight, family, seed), {}
            data, memory = shared[key]
            fitter = Fitter(
                data,
                rule=estimator.rule,
                folds=estimator.folds,
                l1_ratio=estimator.l1_ratio,
                site_intercepts=bool(getattr(estimator, "site_intercepts", False)),
                threads=effective_n_jobs(estimator.n_jobs),
                tick=bar.update,
                memory=memory,
            )
            fitted = clone(estimator)  # so that a fit that fails leaves the last one whole
            validate_data(
                fitted, X if isinstance(X, pd.DataFrame) else matrix, skip_check_array=True
            )
            fitted._learn(fitter, _target(fitted, data), names, offset is not None)
            _adopt(estimator, fitted)
            yield estimator


def fit_each_site(
    estimator: E,
    X: Any,
    y: ArrayLike,
    *,
    sites: ArrayLike,
    targets: Sequence[Hashable] | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> dict[Hashable, E]:
    """Fit a copy of ``estimator`` with each site as the target.

    What the targets share, such as each site's own fit, is computed once. The results are those
    of separate fits.

    Parameters
    ----------
    estimator : estimator
        Its own ``target`` is ignored.
    X, y, sites, sample_weight, offset
        As in ``fit``.
    targets : list of site labels, optional
        By default, every site.

    Returns
    -------
    dict
        The fitted estimators, by site label.

    Examples
    --------
    >>> import transglmc as tg
    >>> draw = tg.simulate(cluster_sources=1, K=2, p=40)
    >>> list(fit_each_site(tg.Pooled(random_state=0), draw.X, draw.y, sites=draw.sites))
    [0, 1, 2]
    """
    if targets is None:
        codes, labels = number_sites(sites, len(np.asarray(sites)))
        weight = checks.check_vector("sample_weight", sample_weight, len(codes), default=1.0)
        targets = [labels[k] for k in np.unique(codes[weight != 0])]
    models = {label: clone(estimator).set_params(target=label) for label in targets}
    fit_together([*models.values()], X, y, sites=sites, sample_weight=sample_weight, offset=offset)
    return models


def _seed(random_state: Any, any_seed: int) -> int:
    if random_state is None:
        return any_seed
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(copy.deepcopy(random_state).bytes(8))
    checks.check_number("random_state", random_state, 0, whole=True)
    return int(random_state)


def _target(estimator: "SiteEstimator", data: Sites) -> int:
    if estimator.target is None and len(data.labels) > 1:
        raise ValueError(f"Set target to one of the sites: {list_labels(data.labels)}.")
    target = 0 if estimator.target is None else find_site(data.labels, estimator.target, "target")
    if (events := data.events([target])) < MIN_EVENTS:
        unit = "rows" if estimator.family == "gaussian" else "events"
        warn(
            f"The target {data.labels[target]!r} has too few {unit} ({events}) to screen sources "
            "or fit slopes of its own. Any slopes are borrowed, and cannot be checked there.",
            FewEventsWarning,
        )
    return target


def _adopt(estimator: "SiteEstimator", fitted: "SiteEstimator") -> None:
    """Replace what ``estimator`` had learned with what ``fitted`` has."""
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)
    estimator.__dict__.update({k: v for k, v in vars(fitted).items() if k.endswith("_")})
