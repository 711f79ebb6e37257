"""Several fits to the same rows, walking down one path of penalties together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from transglmc._matrices import Matrix
from transglmc._warnings import warn
from transglmc.lasso.lanes import LANES, kernel, vectors
from transglmc.lasso.newton import Penalty, walk
from transglmc.lasso.passes import COMPILED, HELD_OUT_LOSS, LOSS, Point, Rows
from transglmc.lasso.problem import Problem
from transglmc.lasso.quadratic import Model, no_model
from transglmc.lasso.threads import interruptibly, stop_flag

TOLERANCE = 0.005  # the largest violation of the optimality conditions, as a share of λ
GRID_RATIO = 0.8
HUGE = 1e100  # a penalty that no coefficient overcomes, and that can still be multiplied by zero


@dataclass(frozen=True)
class Solutions:
    """Axis 0 is λ. The last axis is the fit: first to all rows, then without each fold."""

    coef: np.ndarray  # (λ, column, fit)
    intercept: np.ndarray  # (λ, stratum, fit)
    deviance: np.ndarray  # (λ,): mean, of the fit to all rows
    held_out_deviance: np.ndarray  # (λ, fold): mean


@dataclass
class _Batch:
    """Up to ``LANES`` fits, and how far they have come."""

    rows: Rows
    point: Point
    model: Model
    penalty: Penalty

    def advance(self, *goal: Any) -> tuple[np.ndarray, bool]:
        rows = self.rows._replace(stop=stop_flag())
        self.model, record, converged = walk(rows, self.point, self.model, self.penalty, *goal)
        return record, converged


class Solver:
    """The fit to all of ``problem``, and one fit without each fold.

    ``fold`` numbers the observations from 0, or is ``None``. ``factor`` holds penalty factors by
    column, or by column and fit. With ``rescale`` each fit penalises by the standard deviations
    of its own rows; otherwise the columns count as standardised.
    """

    def __init__(
        self,
        problem: Problem,
        fold: np.ndarray | None = None,
        *,
        factor: np.ndarray | None = None,
        l1_ratio: float = 1.0,
        rescale: bool = True,
        tol: float = TOLERANCE,
    ) -> None:
        family, p = problem.family, problem.X.shape[1]
        self.strata, stratum = _renumber(problem.stratum)
        self.l1_ratio, self.tol, self.wide = l1_ratio, tol, len(problem.y) < p
        self.centre = problem.centre
        self.fits = 1 if fold is None else int(fold.max()) + 2

        y, offset = problem.y, problem.offset
        if family.has_unit:
            # Solved around zero and in units of its spread, so that no unit loses digits.
            self.origin = problem.mean(y - offset)
            y, offset = y - offset - self.origin, np.zeros(len(y))
            self.unit = problem.mean(y**2) ** 0.5 or 1.0
            y = y / self.unit
        else:
            self.origin = float(family.link(problem.mean(y))) - _typical_offset(problem)
            self.unit, offset = 1.0, offset + self.origin
        self.floor = 1e-9 * (problem.mean(y**2) ** 0.5 or 1.0)  # below this, a score is rounding

        X, first, by_fold = _merge(problem, stratum, fold, self.fits)
        y, offset, stratum = y[first], offset[first], stratum[first].astype(np.uint32)
        full = np.einsum("ij->i", by_fold)
        self.fold_weight = np.einsum("ij->j", by_fold)
        self.least_loss = np.einsum("i,ij->j", family.least_loss(y), by_fold)
        arrays, code = _arrays(X), COMPILED.index(family.name)
        self.batches: list[_Batch] = []
        factor = np.ones(p) if factor is None else factor
        self.factor = factor = np.broadcast_to(factor.reshape(p, -1), (p, self.fits))
        for start in range(0, self.fits, LANES):
            fit = self._fits_in(start)
            weight = interruptibly(_training_weights, full, by_fold, fit)
            rows = Rows(
                *arrays, y, offset, stratum, weight, full, code, len(problem.y), stop_flag()
            )
            point = Point(*map(vectors, (p, len(self.strata), p, *[len(self.strata)] * 2, 2)))
            total = self.fold_weight.sum() - self.fold_weight[fit] * (fit > 0)
            penalty = self._penalty(X, weight, total, factor[:, fit], rescale)
            self.batches.append(_Batch(rows, point, no_model(), penalty))
        self.null = self._solve(np.array([HUGE]), np.array([self.floor]), fresh=True)

    def _penalty(
        self, X: Matrix, weight: np.ndarray, total: np.ndarray, factor: np.ndarray, rescale: bool
    ) -> Penalty:
        centre, sd = np.repeat(self.centre[:, None], LANES, axis=1), np.ones(factor.shape)
        if rescale:
            centre = X.T @ weight / total
            squares = (X.power(2) if sparse.issparse(X) else X**2).T @ weight / total
            variance = squares - centre**2
            sd = np.sqrt(np.where(variance > 1e-11 * squares, variance, 0.0))
        varies = sd > 0
        l1 = np.where(varies, self.l1_ratio * factor * sd * total, HUGE)
        l2 = (1 - self.l1_ratio) * self.unit * factor * sd**2 * total
        strictness = 1 / (np.where(varies, sd, 1.0) * total)
        parts = l1, l2, strictness, centre, 1 / total[None]
        return Penalty(*map(np.ascontiguousarray, parts))

    def grid(self) -> np.ndarray:
        """Return the default penalties, from the least that keeps every slope at zero.

        Call it before ``advance``. Pure ridge starts where an ``l1_ratio`` of 0.001 would.
        """
        point, penalty = self.batches[0].point, self.batches[0].penalty
        pull, limit = np.abs(point.score * penalty.strictness)[:, 0], self.factor[:, 0]
        ratios = pull[limit > 0] / limit[limit > 0] / max(self.l1_ratio, 1e-3)
        top = max(ratios.max(initial=0.0) * (1 + 1e-6), 1e3 * self.floor) * self.unit
        count = np.log(1e-2 if self.wide else 1e-4) / np.log(GRID_RATIO)
        return top * GRID_RATIO ** np.arange(np.ceil(count) + 1)

    def advance(self, lambdas: np.ndarray, *, slack: float = 1.0, fresh: bool = False) -> Solutions:
        """Solve at each of ``lambdas`` in turn, to ``slack`` times the tolerance."""
        lambdas = np.maximum(lambdas / self.unit, HUGE**-0.5)
        tolerances = slack * self.tol * lambdas * max(self.l1_ratio, 1e-3)
        return self._solve(lambdas, np.maximum(tolerances, self.floor), fresh)

    def polish(self, lam: float, coef: np.ndarray, intercept: np.ndarray) -> Solutions:
        """Go back to one of the solutions found, and solve it to the full tolerance."""
        for number, batch in enumerate(self.batches):
            fit = self._fits_in(number * LANES)
            batch.point.coef[:] = coef[:, fit] / self.unit
            batch.point.intercept[:] = (intercept[:, fit] - self.origin) / self.unit
        return self.advance(np.array([lam]), fresh=True)

    def _fits_in(self, start: int) -> np.ndarray:
        fit = np.arange(start, start + LANES)
        return np.where(fit < self.fits, fit, start)  # spare lanes repeat the first

    def _solve(self, lambdas: np.ndarray, tolerances: np.ndarray, fresh: bool) -> Solutions:
        records = []
        for batch in self.batches:
            record, converged = interruptibly(batch.advance, lambdas, tolerances, fresh)
            records.append(record.reshape(len(lambdas), -1, LANES))
            if not converged:
                warn(
                    "The lasso did not converge at every λ. Nearly identical columns, or classes "
                    "that can be separated, with a penalty near zero, are the usual causes.",
                    ConvergenceWarning,
                )
        record = np.concatenate(records, axis=2)[:, :, : self.fits]
        p = record.shape[1] - len(self.strata) - 2
        totals, to_deviance = record[:, -2:], 2 * self.unit**2
        trained = (totals[:, LOSS, 0] - self.least_loss.sum()) / self.fold_weight.sum()
        held_out = (totals[:, HELD_OUT_LOSS, 1:] - self.least_loss[1:]) / self.fold_weight[1:]
        return Solutions(
            coef=record[:, :p] * self.unit,
            intercept=record[:, p:-2] * self.unit + self.origin,
            deviance=to_deviance * trained,
            held_out_deviance=to_deviance * held_out,
        )


def _typical_offset(problem: Problem) -> float:
    """Return the constant that best stands in for the offsets, to start the intercept from."""
    top = problem.offset.max()
    if problem.family.has_log_link:
        return top + np.log(problem.mean(np.exp(problem.offset - top)))
    return problem.mean(problem.offset)


def _renumber(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as ``np.unique`` with ``return_inverse``, without a sort if the keys are dense."""
    if keys.max() > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(keys.max() + 1, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def _merge(
    problem: Problem, stratum: np.ndarray, fold: np.ndarray | None, fits: int
) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Return the distinct rows, an observation of each, and the weight each fit holds out of it.

    The fit to all rows holds out nothing; without folds its column carries the whole weight.
    """
    first = merged = np.arange(len(problem.row))
    if sparse.issparse(problem.X):
        key = problem.row * (stratum.max() + 1) + stratum
        distinct, merged = _renumber(key)
        first = np.empty(len(distinct), np.intp)
        first[merged] = np.arange(len(merged))
    cell = merged * fits + (0 if fold is None else fold + 1)
    by_fold = np.bincount(cell, problem.weight, len(first) * fits).reshape(-1, fits)
    return problem.X[problem.row[first]], first, by_fold


@kernel
def _training_weights(full: np.ndarray, by_fold: np.ndarray, fit: np.ndarray) -> np.ndarray:
    weight = vectors(len(full))
    for i in range(len(full)):
        for lane in range(LANES):
            weight[i, lane] = full[i] - by_fold[i, fit[lane]] * (fit[lane] > 0)
    return weight


def _arrays(X: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give dense and sparse matrices one type, so that the kernels are compiled once."""
    if sparse.issparse(X):
        return np.empty((0, 0)), X.indptr.astype(np.uint64), X.indices.astype(np.uint32), X.data
    return X, np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0)
