"""Choosing λ: folds, and the walk down the path that stops once the held-out loss has turned."""

from dataclasses import dataclass

import numpy as np

from transglmc.lasso.solver import Solutions, Solver

RULES = ("min", "1se")
PATIENCE = 3  # steps past the best λ before a clear rise in the loss ends the walk
MAX_PATIENCE = 8  # steps after which a loss that is merely flat ends it
NEGLIGIBLE = 1e-5  # a relative gain in the loss that does not count as progress
SLACK = 6.0  # held-out losses need less precision than the chosen fit, which is then polished
SATURATED = 1e-3  # the share of the null deviance left at which a path has nothing more to fit


@dataclass(frozen=True)
class Search:
    """The part of a path that was walked, with its cross-validated deviance."""

    solver: Solver
    lambdas: np.ndarray
    solutions: Solutions
    loss: np.ndarray
    standard_error: np.ndarray

    def choose(self, rule: str) -> int:
        """Return the position of the λ that ``rule`` picks; ties go to the larger one."""
        best = int(np.argmax(self.loss <= self.loss.min() + 1e-9 * abs(self.loss.min())))
        if rule == "1se":
            return int(np.argmax(self.loss <= self.loss[best] + self.standard_error[best]))
        return best

    def fits_at(self, at: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and intercepts at one λ, to full precision, with a column per fit."""
        rough = self.solutions
        start = self.lambdas[at], rough.coef[at], rough.intercept[at]
        exact = self.solver.run(lambda: self.solver.polish(*start))
        return exact.coef[0], exact.intercept[0]


def deal_folds(is_event: np.ndarray, count: int, group: np.ndarray | None = None) -> np.ndarray:
    """Deal the events, then the other rows, to the folds in turn. Shuffle the rows first.

    The rows of a ``group`` stay together, unless a fold would then get no event or no other row.
    """
    if group is not None:
        kinds = is_event, ~is_event
        if all(len(set(group[kind])) >= count for kind in kinds if kind.any()):
            _, first, member = np.unique(group, return_index=True, return_inverse=True)
            member = np.argsort(np.argsort(first))[member]  # numbered in the shuffled order
            return deal_folds(np.bincount(member, is_event) > 0, count)[member]
    events = np.cumsum(is_event)
    return np.where(is_event, events - 1, events[-1] + np.arange(len(is_event)) - events) % count


def _mean_and_error(by_fold: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = by_fold @ share
    return mean, np.sqrt((by_fold - mean[..., None]) ** 2 @ share / (len(share) - 1))


def _steps_to_go(by_fold: np.ndarray, share: np.ndarray) -> int:
    """Return how many more λ must be tried before the walk can stop."""
    loss = by_fold @ share
    best = int(np.argmax(loss <= loss.min() + NEGLIGIBLE * abs(loss.min())))
    past = len(loss) - 1 - best
    if past < PATIENCE:
        return PATIENCE - past
    rise, error = _mean_and_error(by_fold[-1] - by_fold[best], share)  # paired, fold by fold
    turned = rise > error and loss[-1] > loss[-2] > loss[-3]
    return 0 if turned or past >= MAX_PATIENCE else 1


def search(
    solver: Solver,
    lambdas: np.ndarray | None = None,
    *,
    early_stop: bool = True,
    below: float = np.inf,
) -> Search:
    """Walk ``solver`` down all of ``lambdas``, or down its own grid for as long as that pays.

    ``below`` is a guess that the least loss lies under this λ. The walk starts there, and starts
    again from the top if the loss does not fall at first.
    """
    return solver.run(lambda: _search(solver, lambdas, early_stop, below))


def _search(solver: Solver, lambdas: np.ndarray | None, early_stop: bool, below: float) -> Search:
    null, own_grid = solver.start(), lambdas is None
    grid = solver.grid() if lambdas is None else lambdas
    skipped = int(np.argmax(grid <= below))
    grid = grid[skipped:]
    share = solver.fold_weight[1:] / solver.fold_weight.sum()
    slack = SLACK if solver.fits > 1 else 1.0
    parts: list[Solutions] = []
    done, ahead = 0, PATIENCE + 1 if own_grid else len(grid)
    while ahead and done < len(grid):
        parts.append(solver.advance(grid[done : done + ahead], slack=slack))
        done += len(parts[-1].deviance)
        if own_grid and early_stop:
            ahead = _steps_to_go(np.concatenate([p.held_out_deviance for p in parts]), share)
        elif parts[-1].deviance[-1] <= SATURATED * null.deviance[0]:
            break
    walked = Solutions(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
    if solver.fits == 1:
        return Search(solver, grid[:done], walked, np.empty(0), np.empty(0))
    found = Search(solver, grid[:done], walked, *_mean_and_error(walked.held_out_deviance, share))
    if skipped and found.choose("min") == 0:
        return _search(solver, lambdas, early_stop, np.inf)
    return found
