"""Coordinate descent on the penalised quadratic model.

Plain descent crawls on correlated columns. This one takes them in a new order in each sweep, and
adds Nesterov's momentum between sweeps, which restarts when a sweep turns against it (O'Donoghue
and Candès 2015).
"""

from typing import NamedTuple

import numpy as np

from transglmc.lasso.lanes import (
    Lanes,
    add,
    any_positive,
    get,
    if_positive,
    inlined,
    inner,
    larger,
    put,
    smaller,
    spread,
)
from transglmc.lasso.quadratic import Model

MAX_SWEEPS = 2000
THOROUGH = 4  # after so many sweeps, only one in so many visits the zeros and checks the result


class Step(NamedTuple):
    """Room for one Newton step, by place in the working set."""

    start: np.ndarray
    score: np.ndarray  # at the start, once the intercepts have followed
    l1: np.ndarray
    l2: np.ndarray
    tolerance: np.ndarray
    # The slopes, and then the Hessian times their move. Without a stored Hessian that second part
    # is X times the move, followed by the fall in each intercept.
    state: np.ndarray
    earlier: np.ndarray  # the state after the sweep before
    origin: np.ndarray  # the intercepts at the start
    shift: np.ndarray  # and their move
    order: np.ndarray


@inlined
def violation(coef: Lanes, score: Lanes, l1: Lanes, l2: Lanes) -> Lanes:
    """Return the breach of one column's optimality condition: negative where zero is optimal."""
    moving = abs(score - l2 * coef - if_positive(coef, l1, 0.0 - l1))
    return if_positive(abs(coef), moving, abs(score) - l1)


@inner
def descend(
    model: Model,
    step: Step,
    working: np.ndarray,
    variance: np.ndarray,
    guessed: bool,
    stop: np.ndarray,
) -> None:
    """Leave the model's minimum in ``step.state``. If ``guessed``, begin at ``step.earlier``."""
    hessian, diagonal, cross, means, (indptr, indices, values), _, _ = model
    start, score, l1, l2, tolerance, state, earlier, origin, _, order = step
    size, strata, rows = len(working), len(origin), len(variance)
    stored = size * size <= len(hessian)
    image = state[size : 2 * size if stored else size + rows + strata]
    for a in range(size):
        put(state, a, get(start, a))
        order[a] = a
    for i in range(len(image)):
        put(image, i, 0.0)

    streak, seed = spread(0.0), 1
    for sweep in range(-1 if guessed else 0, MAX_SWEEPS):
        agreement, thorough = spread(0.0), sweep < THOROUGH or sweep % THOROUGH == 0
        settled = thorough and sweep >= 0
        for turn in range(2 * size if settled else size):  # move each column, then check each
            a = order[turn if turn < size else turn - size]
            if not (thorough or any_positive(abs(get(state, a)))):
                continue
            first, end, slope = np.uint64(0), np.uint64(0), get(score, a)
            if stored:
                slope -= get(image, a)
            else:
                first, end = indptr[working[a]], indptr[working[a] + 1]
                for k in range(first, end):
                    slope -= values[k] * get(variance, indices[k]) * get(image, indices[k])
                for g in range(strata):
                    slope += get(cross, g * size + a) * get(image, rows + g)
            old, limit = get(state, a), get(l1, a)
            if turn >= size:
                if any_positive(violation(old, slope, limit, get(l2, a)) - get(tolerance, a)):
                    settled = False
                    break
                continue
            pull = slope + get(diagonal, a) * old
            new = pull - larger(smaller(pull, limit), 0.0 - limit)
            new = new / (get(diagonal, a) + get(l2, a)) if sweep >= 0 else get(earlier, a)
            change = new - old
            if any_positive(abs(change)):
                put(state, a, new)
                agreement += change * (new - get(earlier, a))
                if stored:
                    for b in range(size):
                        add(image, b, change * get(hessian, a * size + b))
                else:
                    for k in range(first, end):
                        add(image, indices[k], values[k] * change)
                    for g in range(strata):
                        add(image, rows + g, change * get(means, g * size + a))
        if settled or stop[0] or sweep == MAX_SWEEPS - 1:
            return
        if sweep < 0:
            continue

        streak = if_positive(agreement, streak, 0.0)
        momentum = streak / (streak + 2.0)
        streak += 1.0
        for i in range(size + len(image)):
            now = get(state, i)
            put(state, i, if_positive(momentum, now + momentum * (now - get(earlier, i)), now))
            put(earlier, i, now)
        for a in range(1, size):
            seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
            b = (seed * (a + 1)) >> 31
            order[a], order[b] = order[b], order[a]
