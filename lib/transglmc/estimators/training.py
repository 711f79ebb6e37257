"""The rows of one call to fit, and the work on them that several estimators can share."""

import copy
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from transglmc._checks import as_pandas, check_aligned, check_matrix, check_number
from transglmc._matrices import Matrix

T = TypeVar("T")
PROGRESS_DELAY = 5.0  # seconds before work counts as long


@dataclass(frozen=True)
class Training:
    """The arguments of ``fit``. ``X`` is a DataFrame or else ``matrix``, which is checked."""

    X: Any
    matrix: Matrix
    y: Any
    sites: Any
    sample_weight: Any
    offset: Any
    tick: Callable[[], Any]  # shows progress
    groups: Any = None
    _memory: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def names(self) -> pd.Index:
        """The columns' names, or their numbers."""
        return getattr(self.X, "columns", pd.RangeIndex(self.matrix.shape[1]))

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what ``make`` gave the first estimator that asked under this ``key``."""
        if key not in self._memory:
            self._memory[key] = make()
        return self._memory[key]

    def seed(self, random_state: Any) -> int:
        """Return a whole number. Estimators without a ``random_state`` get the same one."""
        if random_state is None:
            return self.shared("seed", lambda: int(np.random.default_rng().integers(2**63)))
        if isinstance(random_state, np.random.Generator | np.random.RandomState):
            return int.from_bytes(copy.deepcopy(random_state).bytes(8))
        check_number("random_state", random_state, 0, whole=True)
        return int(random_state)

    def labels(self, target: Hashable) -> Any:
        """Return each row's site. Without ``sites``, every row is the target's."""
        if self.sites is not None:
            return self.sites
        return [0 if target is None else target] * self.matrix.shape[0]


class _Bar(tqdm):
    """Has no lock between processes, which a worker that Ctrl-C kills would leave behind."""


_Bar.set_lock(threading.RLock())


def progress_bar(steps: Any = None, *, show: bool, **options: Any) -> tqdm:
    """Return a bar that appears only when the work has turned out to be long."""
    return _Bar(steps, delay=PROGRESS_DELAY, leave=False, disable=not show, **options)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes longer than a small fit


@contextmanager
def training_on(
    X: Any, y: Any, sites: Any, sample_weight: Any, offset: Any, progress: bool, groups: Any = None
) -> Iterator[Training]:
    """Check ``X``, and set the scene for fits to it."""
    check_aligned(X=X, y=y, sites=sites, sample_weight=sample_weight, offset=offset, groups=groups)
    matrix = check_matrix(X := as_pandas(X))
    X = X if isinstance(X, pd.DataFrame) else matrix
    bar = progress_bar(show=progress, desc="Fitting", unit=" steps")
    # The matrices here are small or thin: BLAS threads would only fight with n_jobs.
    with bar, _thread_pools().limit(limits=1, user_api="blas"):
        yield Training(X, matrix, y, sites, sample_weight, offset, bar.update, groups)
