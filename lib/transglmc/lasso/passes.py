"""One pass over the rows: the loss, its gradient and, on request, its Hessian, in every lane."""

from typing import NamedTuple

import numpy as np

from transglmc.families import ETA_LIMIT
from transglmc.lasso.lanes import (
    Lanes,
    add,
    exp,
    get,
    if_positive,
    inner,
    larger,
    log1p,
    put,
    smaller,
    spread,
    vectors,
)
from transglmc.lasso.products import dense_gram, multiply, sparse_gram, unpack

BLOCK = 96  # rows handled at a time, so that they stay in the cache between products

# Rows of Point.totals
LOSS, HELD_OUT_LOSS = range(2)

COMPILED = ("gaussian", "binomial", "poisson")
GAUSSIAN, BINOMIAL, POISSON = range(3)


class Rows(NamedTuple):
    """The data of up to ``LANES`` fits. Either ``dense`` or the three CSR arrays are empty."""

    dense: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    stratum: np.ndarray  # which intercept the row uses
    weight: np.ndarray  # (rows, LANES): the weight that each fit trains on
    full_weight: np.ndarray  # what a fit does not train on is held out from it
    family: int  # its place in COMPILED
    observations: int  # before equal rows were merged
    stop: np.ndarray  # see threads.py


class Point(NamedTuple):
    """Coefficients and what is known at them. Every array has one column per lane."""

    coef: np.ndarray
    intercept: np.ndarray  # one per stratum
    score: np.ndarray  # minus the gradient of the summed loss
    intercept_score: np.ndarray
    intercept_curvature: np.ndarray
    totals: np.ndarray


@inner
def respond(family: int, y: float, eta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return one row's mean, variance and loss: the compiled twin of ``families.FAMILIES``."""
    if family == GAUSSIAN:
        return eta, spread(1.0), 0.5 * (y - eta) * (y - eta)
    if family == POISSON:
        eta = smaller(eta, ETA_LIMIT)
        mean = exp(larger(eta, -ETA_LIMIT))
        return mean, mean, mean - y * eta
    if family == BINOMIAL:
        odds = exp(larger(0.0 - abs(eta), -ETA_LIMIT))  # of the less likely class
        likely = 1.0 / (1.0 + odds)
        loss = larger(eta, 0.0) - y * eta + log1p(odds)
        return if_positive(eta, likely, odds * likely), odds * likely * likely, loss
    raise ValueError("The solver has no branch for this family.")


@inner
def evaluate(
    rows: Rows,
    point: Point,
    working: np.ndarray,
    hessian: np.ndarray,
    cross: np.ndarray,
    proportion: np.ndarray,
) -> None:
    """Bring ``point`` up to date with its coefficients.

    For the sorted ``working`` columns, if any, also add the lower triangle of ``X'WX`` to
    ``hessian`` and each stratum's ``X'W1`` to ``cross``. Both are flattened row by row. If
    ``proportion`` has a vector, each lane's ``W`` is taken as that multiple of the first lane's.
    """
    coef, intercept, score, intercept_score, intercept_curvature, totals = point
    dense, indptr, indices, values, y, offset, stratum, weight, full_weight, family, _, stop = rows
    for array in (score, intercept_score, intercept_curvature):
        for i in range(len(array)):
            put(array, i, 0.0)
    size, alike = len(working), len(proportion) > 0
    position = np.full(len(coef) if size else 0, -1)
    for a in range(size):
        position[working[a]] = a
    eta, residual, variance = vectors(BLOCK), vectors(BLOCK), vectors(BLOCK)
    loss = held_out_loss = spread(0.0)

    for start in range(0, len(y), BLOCK):
        if stop[0]:
            break
        count = min(BLOCK, len(y) - start)
        block = dense[start : start + count]
        for i in range(count):
            row = np.uint64(start + i)
            total = get(intercept, stratum[row]) + offset[row]
            if not len(dense):
                for k in range(indptr[row], indptr[start + i + 1]):
                    total += values[k] * get(coef, indices[k])
            put(eta, i, total)
        if len(dense):
            multiply(block, coef, eta)

        for i in range(count):
            row = np.uint64(start + i)
            mean, row_variance, row_loss = respond(family, y[row], get(eta, i))
            w = get(weight, row)
            put(residual, i, w * (y[row] - mean))
            put(variance, i, w * row_variance)
            loss += w * row_loss
            held_out_loss += (full_weight[row] - w) * row_loss
        for i in range(count if alike else 0):
            put(variance, i, variance[i, 0] * get(proportion, 0))

        for i in range(count):
            row = np.uint64(start + i)
            r = get(residual, i)
            add(intercept_score, stratum[row], r)
            add(intercept_curvature, stratum[row], get(variance, i))
            if not len(dense):
                for k in range(indptr[row], indptr[start + i + 1]):
                    add(score, indices[k], values[k] * r)
        if len(dense):
            multiply(block.T, residual, score)

        if size and len(dense):
            dense_gram(block, variance, working, hessian, alike)
            for i in range(count):
                for a in range(size):
                    entry = block[i, working[a]]
                    add(cross, stratum[start + i] * size + a, entry * get(variance, i))
        elif size:
            sparse_gram(indptr[start:], indices, values, variance[:count], position, size, hessian)
            for i in range(count):
                for k in range(indptr[start + i], indptr[start + i + 1]):
                    a = position[indices[k]]
                    if a >= 0:
                        add(cross, stratum[start + i] * size + a, values[k] * get(variance, i))

    if alike and len(dense):
        unpack(hessian, size, proportion)
    put(totals, LOSS, loss)
    put(totals, HELD_OUT_LOSS, held_out_loss)
