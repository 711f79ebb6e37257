"""The memory of up to ``LANES`` fits. The compiled code allocates none."""

import numpy as np
from scipy import sparse

from transglmc._matrices import Matrix
from transglmc.lasso.descent import Step
from transglmc.lasso.lanes import LANES, vectors
from transglmc.lasso.moments import moments_by_fold
from transglmc.lasso.newton import Penalty, Progress, walk
from transglmc.lasso.passes import BLOCK, COMPILED, GAUSSIAN, Point, Rows
from transglmc.lasso.products import Compressed
from transglmc.lasso.quadratic import Model
from transglmc.lasso.threads import stop_flag

# The Hessian is stored for as many columns as a column has entries, within these limits.
STORED_LIMITS = 64, 1024
MOST_MOMENTS = 500  # with more columns, few of their products would be used
_NOTHING = Compressed(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0))


class Layout:
    """Rows in the one type that the kernels take, whichever way they are best stored.

    ``by_fold`` has each row's weight, in the column of the fit that holds it out.
    """

    def __init__(
        self,
        X: Matrix,
        y: np.ndarray,
        offset: np.ndarray,
        stratum: np.ndarray,
        by_fold: np.ndarray,
        family: str,
    ) -> None:
        (n, p), (least, most) = X.shape, STORED_LIMITS
        self.family, self.strata = COMPILED.index(family), int(stratum.max()) + 1
        self.stored = min(p, most, max(least, X.size // p))
        self.dense, self.sparse, self.columns = np.empty((0, 0)), _NOTHING, _NOTHING
        self.moments = np.empty((by_fold.shape[1], 0, 0))
        if sparse.issparse(X):
            self.sparse = _compressed(X)
            self.columns = _compressed(X.tocsc()) if self.stored < p else _NOTHING
        elif self.family == GAUSSIAN and self.stored == p and p + self.strata <= MOST_MOMENTS:
            self.moments, n = moments_by_fold(X, y, stratum, by_fold), 0
        else:
            self.dense = X.T.copy()
            if self.stored < p:
                indptr, indices = np.arange(p + 1, dtype=np.uint64), np.arange(n, dtype=np.uint32)
                self.columns = Compressed(indptr * n, np.tile(indices, p), self.dense.ravel())
        self.labels, self.by_fold = (y[:n], offset[:n], stratum[:n]), by_fold[:n]
        self.full_weight = np.einsum("ij->i", self.by_fold)


def _compressed(X: Matrix) -> Compressed:
    return Compressed(X.indptr.astype(np.uint64), X.indices.astype(np.uint32), X.data)


def _rooms(*counts: int) -> list[np.ndarray]:
    memory, ends = vectors(sum(counts)), np.cumsum(counts).tolist()
    return [memory[end - count : end] for count, end in zip(counts, ends, strict=True)]


class Batch:
    """Fits, and how far they have come. ``trains`` marks the folds that each is fitted to."""

    def __init__(self, layout: Layout, trains: np.ndarray, penalty: Penalty) -> None:
        n, p, strata = len(layout.by_fold), len(penalty.l1), layout.strata
        weight, moments = (
            np.matmul(part, trains, out=vectors(len(part), np.empty))
            for part in (layout.by_fold, layout.moments.reshape(len(trains), -1).T)
        )
        width = p + strata + 1
        in_use, working, order = np.zeros((3, width), np.uint32)
        counting = np.arange(max(p, BLOCK), dtype=np.uint32)
        scratch, before, *curvature = _rooms(3 * width + 2 * BLOCK, p, p, strata * p, strata * p)
        data = layout.dense, layout.sparse, moments, layout.moments.sum(axis=0), *layout.labels
        self.rows = Rows(
            *data, weight, layout.full_weight, layout.family, counting, in_use, scratch
        )
        self.point = Point(*_rooms(p, strata, 2, p, strata, strata), vectors(n, np.empty))

        pattern = (weight[: layout.dense.shape[1]] > 0).view(np.uint64).ravel()
        folds = np.array([0, *np.flatnonzero(pattern[1:] != pattern[:-1]) + 1, n])
        hessian = vectors(layout.stored**2, np.empty)
        self.model = Model(hessian, *curvature, layout.columns, folds, np.empty(BLOCK))
        state = 2 * p if layout.stored == p else 2 * p + n + strata
        self.step = Step(*_rooms(p, p, p, p, p, state, state, strata, strata), order)
        self.penalty, self.progress, self.size = penalty, Progress(before, np.empty(p), working), 0

    def advance(self, goals: np.ndarray, fresh: bool) -> tuple[np.ndarray, bool]:
        """Call `walk`. Return its record, by λ, and whether it converged."""
        record = np.empty((len(goals) * sum(map(len, self.point[:3])), LANES))
        parts = self.rows, self.point, self.model, self.step, self.penalty, self.progress
        self.size, converged = walk(*parts, self.size, goals, fresh, record, stop_flag())
        return record.reshape(len(goals), -1, LANES), converged
