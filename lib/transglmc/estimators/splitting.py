"""A cross-validation splitter for models of one site."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator

from transglmc._checks import check_aligned, check_number
from transglmc.lasso.search import deal_folds
from transglmc.transfer.sites import find_site, number_sites


def rarer_class(y: ArrayLike) -> np.ndarray:
    """Mark the rarer of two classes, or else the nonzero values, for splits to share out."""
    y = np.ravel(y)
    values, counts = np.unique(y, return_counts=True)
    return y == values[counts.argmin()] if len(values) == 2 else y != 0


class TargetSplit(BaseCrossValidator):
    """Test on folds of the target's rows, and train on the rest of them and on every source.

    An ordinary splitter would score the target's model on other sites' rows.

    Parameters
    ----------
    sites : array of shape (rows,)
    target : str or int
    n_splits : int
        Events are spread evenly over the folds.
    random_state : int, optional

    Examples
    --------
    >>> import transglmc as tg
    >>> from sklearn.model_selection import GridSearchCV
    >>> draw = tg.simulate(cluster_sources=2, K=2, p=40)
    >>> search = GridSearchCV(
    ...     tg.TransGLM(target=0, random_state=0),
    ...     {"sources": [[], "all"]},
    ...     cv=TargetSplit(draw.sites, 0),
    ...     scoring="neg_log_loss",
    ... )
    >>> search.fit(draw.X, draw.y, sites=draw.sites).best_params_
    {'sources': 'all'}
    """

    def __init__(
        self, sites: ArrayLike, target: Hashable, *, n_splits: int = 5, random_state: int | None = 0
    ) -> None:
        self.sites, self.target = sites, target
        self.n_splits, self.random_state = n_splits, random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def _iter_test_indices(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[np.ndarray]:
        check_aligned(X=X, y=y, sites=self.sites)
        codes, labels = number_sites(self.sites, np.shape(X)[0])
        rows = np.flatnonzero(codes == find_site(labels, self.target, "target"))
        check_number("n_splits", self.n_splits, 2, len(rows), whole=True)
        rows = np.random.default_rng(self.random_state).permutation(rows)
        is_event = np.zeros(len(rows), bool) if y is None else rarer_class(y)[rows]
        fold = deal_folds(is_event, self.n_splits)
        for number in range(self.n_splits):
            yield rows[fold == number]
