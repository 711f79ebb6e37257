"""Several fits to the same rows, walking down one path of penalties together."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from transglmc._matrices import Matrix
from transglmc._warnings import warn
from transglmc.lasso.batch import Batch, Layout
from transglmc.lasso.lanes import LANES
from transglmc.lasso.newton import Penalty
from transglmc.lasso.passes import HELD_OUT_LOSS, LOSS
from transglmc.lasso.problem import Problem
from transglmc.lasso.threads import interruptibly

R = TypeVar("R")
TOLERANCE = 0.005  # the largest violation of the optimality conditions, as a share of λ
GRID_RATIO = 0.8
REACH = 0.85  # the share of the slopes' last move that the next is first guessed to repeat
HUGE = 1e100  # a penalty that no coefficient overcomes, and that can still be multiplied by zero


@dataclass(frozen=True)
class Solutions:
    """Axis 0 is λ. The last axis is the fit: first to all rows, then without each fold."""

    coef: np.ndarray  # (λ, column, fit)
    intercept: np.ndarray  # (λ, stratum, fit)
    deviance: np.ndarray  # (λ,): mean, of the fit to all rows
    held_out_deviance: np.ndarray  # (λ, fold): mean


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
        self.fold_weight = np.einsum("ij->j", by_fold)
        self.least_loss = np.einsum("i,ij->j", family.least_loss(y), by_fold)
        self.path = [np.inf, np.inf]  # the last two values of λ, unless it has jumped
        self.converged = True
        factor = np.ones(p) if factor is None else factor
        self.factor = np.broadcast_to(factor.reshape(p, -1), (p, self.fits))

        trains = 1 - np.eye(self.fits)  # by fold and fit
        trains[0, 0] = 1
        # Without offsets, this is where the intercepts end up when the slopes are zero.
        means = y @ by_fold @ trains / (self.fold_weight @ trains)
        self.levels = family.link((means + 1e-12 * means[0]) / (1 + 1e-12)) - family.link(means[0])
        layout = Layout(X, y, offset, stratum, by_fold, family.name)
        penalty = self._penalty(X, by_fold, trains, rescale)
        self.batches, events = [], family.events(problem.y)
        for fit in map(self._fits_in, range(0, self.fits, LANES)):
            own = Penalty(*(part.take(fit, axis=1) for part in penalty))
            self.batches.append(Batch(layout, trains[:, fit], own, events))

    def _penalty(
        self, X: Matrix, by_fold: np.ndarray, trains: np.ndarray, rescale: bool
    ) -> Penalty:
        total, sd = self.fold_weight @ trains, np.ones(self.factor.shape)
        centre = self.centre[:, None] * sd
        if rescale:
            centre = X.T @ by_fold @ trains / total
            squares = _squared(X).T @ by_fold @ trains / total
            variance = squares - centre**2
            sd = np.sqrt(np.where(variance > 1e-11 * squares, variance, 0.0))
        varies = sd > 0
        l1 = np.where(varies, self.l1_ratio * self.factor * sd * total, HUGE)
        l2 = (1 - self.l1_ratio) * self.unit * self.factor * sd**2 * total
        return Penalty(l1, l2, 1 / (np.where(varies, sd, 1.0) * total), centre, 1 / total[None])

    def run(self, work: Callable[[], R]) -> R:
        """Do ``work`` with this solver off the main thread, and warn if it did not converge."""
        result = interruptibly(work)
        if not self.converged:
            self.converged = True
            warn(
                "The lasso did not converge at every λ. Nearly identical columns, or classes "
                "that can be separated, with a penalty near zero, are the usual causes.",
                ConvergenceWarning,
            )
        return result

    def start(self) -> Solutions:
        """Fit the intercepts, and the columns that have no penalty."""
        self.path = [np.inf, np.inf]
        for number, batch in enumerate(self.batches):
            batch.point.coef[:] = 0
            batch.point.intercept[:] = self.levels[self._fits_in(number * LANES)]
        return self._solve(np.array([[HUGE, self.floor, 0.0]]), fresh=True)

    def grid(self) -> np.ndarray:
        """Return the default penalties, from the least that keeps every slope at zero.

        Call it straight after ``start``. Pure ridge starts where an ``l1_ratio`` of 0.001 would.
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
        goals = np.column_stack([lambdas, np.maximum(tolerances, self.floor), 0 * lambdas])
        for goal, lam in zip(goals, lambdas.tolist(), strict=True):
            before, last = self.path = [np.inf, np.inf] if fresh else self.path
            if lam < last < before < np.inf:  # slopes move about evenly in the logarithm of λ
                goal[2] = REACH * min(math.log(last / lam) / math.log(before / last), 1)
            self.path = [last, lam]
        return self._solve(goals, fresh)

    def polish(self, lam: float, coef: np.ndarray, intercept: np.ndarray) -> Solutions:
        """Go back to one of the solutions found, and solve it to the full tolerance."""
        for number, batch in enumerate(self.batches):
            fit = self._fits_in(number * LANES)
            batch.point.coef[:] = coef[:, fit] / self.unit
            batch.point.intercept[:] = (intercept[:, fit] - self.origin) / self.unit
        return self.advance(np.array([lam]), fresh=True)

    def _fits_in(self, start: int) -> np.ndarray:
        return start + np.arange(LANES) % (self.fits - start)  # spare lanes repeat the others

    def _solve(self, goals: np.ndarray, fresh: bool) -> Solutions:
        results = interruptibly(lambda: [batch.advance(goals, fresh) for batch in self.batches])
        records, converged = zip(*results, strict=True)
        self.converged &= all(converged)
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


def _squared(X: Matrix) -> Matrix:
    """Square the entries. A dense ``X`` is overwritten, as fresh memory costs more than the sum."""
    if sparse.issparse(X):
        return sparse.csr_array((X.data**2, X.indices, X.indptr), X.shape)
    return np.square(X, out=X)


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
    fold = np.zeros(len(stratum), np.intp) if fold is None else fold + 1
    if sparse.issparse(problem.X):
        distinct, merged = _renumber(problem.row * (stratum.max() + 1) + stratum)
        first = np.empty(len(distinct), np.intp)
        first[merged] = np.arange(len(merged))
    else:  # fold by fold, as ``add_shared_hessian`` likes them
        first, merged = np.argsort(fold, kind="stable"), np.empty_like(fold)
        merged[first] = np.arange(len(first))
    by_fold = np.bincount(merged * fits + fold, problem.weight, len(first) * fits)
    return problem.X[problem.row[first]], first, by_fold.reshape(-1, fits)
