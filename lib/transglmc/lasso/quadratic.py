"""The quadratic model behind each Newton step: building it, minimising it and updating it.

The intercepts are eliminated from the model (a Schur complement), which centres the columns
without touching them. Several intercepts are tied to their mean by ``SHRINKAGE / 2 * sum of
squares``; with one intercept that term vanishes.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from transglmc.lasso.lanes import (
    LANES,
    add,
    get,
    if_positive,
    inner,
    larger,
    largest,
    put,
    smaller,
    spread,
    vectors,
)
from transglmc.lasso.passes import LOSS, Point, Rows, evaluate

SHRINKAGE = 0.5  # the curvature that half an event gives a logistic or Poisson loss
MAX_SWEEPS = 2000
TALL = 6  # rows per working column, from which the folds' Hessians are nearly proportional


class Model(NamedTuple):
    """Curvature on the working columns. Matrices are flattened row by row."""

    working: np.ndarray
    hessian: np.ndarray
    means: np.ndarray  # (strata, working): how far each intercept falls per unit of a slope


@register_jitable
def no_model() -> Model:
    """Return a model of no columns."""
    return Model(np.empty(0, np.int64), np.empty((0, LANES)), np.empty((0, LANES)))


@inner
def measure(rows: Rows, point: Point) -> None:
    """Bring ``point`` up to date with its coefficients."""
    working, nothing, _ = no_model()
    evaluate(rows, point, working, nothing, nothing, nothing)
    _tie_intercepts(point)


@inner
def _tie_intercepts(point: Point) -> None:
    strata = len(point.intercept)
    mean = spread(0.0)
    for g in range(strata):
        mean += get(point.intercept, g) / strata
    for g in range(strata):
        gap = get(point.intercept, g) - mean
        add(point.intercept_score, g, -SHRINKAGE * gap)
        add(point.totals, LOSS, SHRINKAGE / 2 * gap * gap)


@inner
def solve_intercepts(curvature: np.ndarray, array: np.ndarray, first: int, stride: int) -> None:
    """Apply the inverse Hessian of the intercepts, in place (Sherman and Morrison's formula)."""
    total = share = spread(0.0)
    for g in range(len(curvature)):
        diagonal = get(curvature, g) + SHRINKAGE
        total += get(array, first + g * stride) / diagonal
        share += get(curvature, g) / diagonal
    common = SHRINKAGE * total / (share + 1e-12)
    for g in range(len(curvature)):
        at = first + g * stride
        put(array, at, (get(array, at) + common) / (get(curvature, g) + SHRINKAGE))


@inner
def build_model(rows: Rows, point: Point, working: np.ndarray, exact: bool) -> Model:
    """Compute the curvature at ``point``. Unless ``exact``, tall data shares it between lanes."""
    size, strata = len(working), len(point.intercept)
    hessian, cross, means = vectors(size * size), vectors(strata * size), vectors(strata * size)
    proportion = vectors(1)
    for g in range(strata):
        add(proportion, 0, get(point.intercept_curvature, g) + 1e-12)
    put(proportion, 0, get(proportion, 0) / proportion[0, 0])
    shared = not exact and rows.observations >= TALL * size
    evaluate(rows, point, working, hessian, cross, proportion[: int(shared)])
    _tie_intercepts(point)
    for i in range(len(cross)):
        put(means, i, get(cross, i))
    for a in range(size):
        solve_intercepts(point.intercept_curvature, means, a, size)
        # A little damping, so that a constant or repeated column has a curvature to divide by.
        add(hessian, a * size + a, 1e-10 * get(hessian, a * size + a) + 1e-12)
    for a in range(size):
        for g in range(0 if rows.stop[0] else strata):
            minus = 0.0 - get(cross, g * size + a)
            for b in range(a + 1):
                add(hessian, a * size + b, minus * get(means, g * size + b))
        for b in range(a):
            put(hessian, b * size + a, get(hessian, a * size + b))
    return Model(working, hessian, means)


@inner
def descend(
    hessian: np.ndarray,
    coef: np.ndarray,
    score: np.ndarray,
    l1: np.ndarray,
    l2: np.ndarray,
    strictness: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Minimise the penalised model by coordinate descent, updating ``coef`` and ``score``."""
    size = len(coef)
    inverse = vectors(size)
    for a in range(size):
        put(inverse, a, 1.0 / (get(hessian, a * size + a) + get(l2, a)))
    for _ in range(MAX_SWEEPS):
        movement = spread(0.0)
        for a in range(size):
            old, curvature, limit = get(coef, a), get(hessian, a * size + a), get(l1, a)
            pull = get(score, a) + curvature * old
            new = (pull - larger(smaller(pull, limit), 0.0 - limit)) * get(inverse, a)
            change = old - new
            if largest(abs(change)) > 0:
                put(coef, a, new)
                for b in range(size):
                    add(score, b, change * get(hessian, a * size + b))
                movement = larger(movement, abs(change) * curvature * get(strictness, a))
        if largest(movement) < 0.5 or stop[0]:
            return


@inner
def update_model(
    hessian: np.ndarray, step: np.ndarray, predicted: np.ndarray, observed: np.ndarray
) -> None:
    """Make ``hessian`` agree with the ``observed`` fall in the score over ``step`` (BFGS).

    This costs as much as two sweeps, where a new Hessian costs a pass over the rows for every
    few columns. Lanes whose step was too short or too surprising to learn from are left alone.
    """
    size = len(step)
    expected = seen = spread(0.0)
    for a in range(size):
        expected += get(step, a) * get(predicted, a)
        seen += get(step, a) * get(observed, a)
    usable = smaller(smaller(seen - 0.2 * expected, 5.0 * expected - seen), expected - 1e-12)
    gain, loss = if_positive(usable, 1.0 / seen, 0.0), if_positive(usable, 1.0 / expected, 0.0)
    for a in range(size):
        up, down = gain * get(observed, a), loss * get(predicted, a)
        for b in range(size):
            add(hessian, a * size + b, up * get(observed, b) - down * get(predicted, b))
