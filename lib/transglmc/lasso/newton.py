"""Proximal Newton on a working set, stopped by the optimality conditions of every column."""

from typing import NamedTuple

import numpy as np

from transglmc.lasso.lanes import (
    LANES,
    Lanes,
    get,
    if_positive,
    inner,
    kernel,
    larger,
    largest,
    put,
    spread,
    vectors,
)
from transglmc.lasso.passes import LOSS, Point, Rows
from transglmc.lasso.quadratic import (
    Model,
    build_model,
    descend,
    measure,
    solve_intercepts,
    update_model,
)

MAX_STEPS = 200
MAX_BACKTRACKS = 40
SLOW = 0.5  # the Hessian is recomputed when a step leaves this share of the violation


class Penalty(NamedTuple):
    """By column and lane, per unit of λ and on the scale of the summed loss."""

    l1: np.ndarray
    l2: np.ndarray
    strictness: np.ndarray  # turns a score into that of a mean loss and a standardised column
    centre: np.ndarray  # the column's mean, which sparse columns still carry
    intercept_strictness: np.ndarray  # one vector


@inner
def _violations(point: Point, penalty: Penalty, lam: float, out: np.ndarray) -> float:
    """Return the worst violation. Fill ``out`` by column: negative where zero is optimal."""
    total = worst = spread(0.0)
    for g in range(len(point.intercept)):
        total += get(point.intercept_score, g)
        worst += abs(get(point.intercept_score, g)) * get(penalty.intercept_strictness, 0)
    for j in range(len(out)):
        coef, limit = get(point.coef, j), lam * get(penalty.l1, j)
        score = get(point.score, j) - get(penalty.centre, j) * total
        moving = abs(score - lam * get(penalty.l2, j) * coef - if_positive(coef, 1.0, -1.0) * limit)
        gap = if_positive(abs(coef), moving, abs(score) - limit) * get(penalty.strictness, j)
        out[j] = largest(gap)
        worst = larger(worst, gap)
    return largest(worst)


@inner
def _working_set(coef: np.ndarray, violations: np.ndarray) -> np.ndarray:
    """Choose the columns in use in any lane, and half as many of the most promising others."""
    in_use, size = 0, len(coef)
    for j in range(size):
        if largest(abs(get(coef, j))) > 0:
            violations[j] = np.inf
            in_use += 1
    chosen = np.zeros(size, np.bool_)
    count = min(size, in_use + max(16, in_use // 2))
    for _ in range(count):  # a sort is quicker to run, but adds seconds to compilation
        best = -1
        for j in range(size):
            if not chosen[j] and (best < 0 or violations[j] > violations[best]):
                best = j
        chosen[best] = True
    working, filled = np.empty(count, np.int64), 0
    for j in range(size):
        if chosen[j]:
            working[filled] = j
            filled += 1
    return working


@inner
def _objective(point: Point, working: np.ndarray, l1: np.ndarray, l2: np.ndarray) -> Lanes:
    total = get(point.totals, LOSS)
    for a in range(len(working)):
        coef = get(point.coef, working[a])
        total += get(l1, a) * abs(coef) + 0.5 * get(l2, a) * coef * coef
    return total


@inner
def _free_score(point: Point, model: Model, a: int) -> Lanes:
    """Return the score of working column ``a`` once the intercepts have followed it."""
    score = get(point.score, model.working[a])
    for g in range(len(point.intercept)):
        score -= get(model.means, g * len(model.working) + a) * get(point.intercept_score, g)
    return score


@inner
def _step(rows: Rows, point: Point, model: Model, penalty: Penalty, lam: float, tol: float) -> None:
    """Take one Newton step, shortened in each lane until its objective does not rise."""
    working, size, strata = model.working, len(model.working), len(point.intercept)
    start, goal, before, after = vectors(size), vectors(size), vectors(size), vectors(size)
    l1, l2, strictness = vectors(size), vectors(size), vectors(size)
    for a, j in enumerate(working):
        put(start, a, get(point.coef, j))
        put(goal, a, get(point.coef, j))
        put(before, a, _free_score(point, model, a))
        put(after, a, get(before, a))
        put(l1, a, lam * get(penalty.l1, j))
        put(l2, a, lam * get(penalty.l2, j))
        put(strictness, a, get(penalty.strictness, j) / tol)
    descend(model.hessian, goal, after, l1, l2, strictness, rows.stop)

    origin, shift = vectors(strata), vectors(strata)
    for g in range(strata):
        put(origin, g, get(point.intercept, g))
        put(shift, g, get(point.intercept_score, g))
    solve_intercepts(point.intercept_curvature, shift, np.int64(0), np.int64(1))
    for g in range(strata):
        for a in range(size):
            moved = get(goal, a) - get(start, a)
            put(shift, g, get(shift, g) - get(model.means, g * size + a) * moved)

    ceiling = _objective(point, working, l1, l2)
    ceiling += 1e-10 * abs(ceiling)  # rounding is no reason to refuse a step
    length = spread(1.0)
    for _ in range(MAX_BACKTRACKS):
        for a, j in enumerate(working):
            put(point.coef, j, (1.0 - length) * get(start, a) + length * get(goal, a))
        for g in range(strata):
            put(point.intercept, g, get(origin, g) + length * get(shift, g))
        measure(rows, point)
        rise = _objective(point, working, l1, l2) - ceiling
        if largest(rise) <= 0 or rows.stop[0]:
            break
        length = if_positive(rise, 0.3 * length, length)

    step, predicted, observed = vectors(size), vectors(size), vectors(size)
    for a, j in enumerate(working):
        put(step, a, get(point.coef, j) - get(start, a))
        put(predicted, a, length * (get(before, a) - get(after, a)))
        put(observed, a, get(before, a) - _free_score(point, model, a))
    update_model(model.hessian, step, predicted, observed)


@kernel
def walk(
    rows: Rows,
    point: Point,
    model: Model,
    penalty: Penalty,
    lambdas: np.ndarray,
    tolerances: np.ndarray,
    fresh: bool,
) -> tuple[Model, np.ndarray, bool]:
    """Move ``point`` through the solutions at ``lambdas``; a ``fresh`` one is evaluated first.

    Returns the model to go on with; for each λ the coefficients, intercepts and totals, stacked;
    and whether every solution met its tolerance.
    """
    if fresh:
        measure(rows, point)
    violations = np.empty(len(point.coef))
    height = len(point.coef) + len(point.intercept) + len(point.totals)
    record, filled, converged = np.empty((len(lambdas) * height, LANES)), 0, True
    for lam, tol in zip(lambdas, tolerances):  # noqa: B905 (numba's zip has no strict)
        previous = np.inf
        for steps in range(MAX_STEPS):
            if rows.stop[0]:
                return model, record, False
            worst = _violations(point, penalty, lam, violations)
            if worst <= tol:
                break
            outside = 0
            for j in range(len(violations)):
                outside += violations[j] > tol
            for j in model.working:
                outside -= violations[j] > tol
            stale = worst > SLOW * previous and (worst > 2 * tol or steps > MAX_STEPS // 10)
            previous = worst
            if outside or stale:
                model = build_model(rows, point, _working_set(point.coef, violations), stale)
                previous = np.inf
            _step(rows, point, model, penalty, lam, tol)
        else:
            converged = False
        for array in (point.coef, point.intercept, point.totals):
            for i in range(len(array)):
                put(record, filled + i, get(array, i))
            filled += len(array)
    return model, record, converged
