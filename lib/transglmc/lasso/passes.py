"""One pass over the rows: the loss, its gradient and, on request, its Hessian, in every lane."""

from typing import NamedTuple

import numpy as np

from .families import respond
from .lanes import add, get, inner, put, spread, vectors

BLOCK = 96  # rows handled at a time, so that they stay in the cache between products

# Rows of Point.totals
LOSS, HELD_OUT_LOSS = range(2)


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
    family: int


class Point(NamedTuple):
    """Coefficients and what is known at them. Every array has one column per lane."""

    coef: np.ndarray
    intercept: np.ndarray  # one per stratum
    score: np.ndarray  # minus the gradient of the summed loss
    intercept_score: np.ndarray
    intercept_curvature: np.ndarray
    totals: np.ndarray


@inner
def clear(array: np.ndarray) -> None:
    for i in range(len(array)):
        put(array, i, 0.0)


@inner
def multiply(matrix: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """``out += matrix @ source``. Eight running sums keep the processor's adders busy."""
    height, width = matrix.shape
    whole = height - height % 8
    for i in range(0, whole, 8):
        a = b = c = d = e = f = g = h = spread(0.0)
        tile = matrix[i : i + 8]
        for j in range(width):
            v = get(source, j)
            a, b = a + tile[0, j] * v, b + tile[1, j] * v
            c, d = c + tile[2, j] * v, d + tile[3, j] * v
            e, f = e + tile[4, j] * v, f + tile[5, j] * v
            g, h = g + tile[6, j] * v, h + tile[7, j] * v
        for k, total in enumerate((a, b, c, d, e, f, g, h)):
            add(out, i + k, total)
    for i in range(whole, height):
        a = spread(0.0)
        for j in range(width):
            a += matrix[i, j] * get(source, j)
        add(out, i, a)


@inner
def _dense_hessian(
    block: np.ndarray,
    stratum: np.ndarray,
    variance: np.ndarray,
    working: np.ndarray,
    hessian: np.ndarray,
    cross: np.ndarray,
) -> None:
    size = len(working)
    columns = np.empty((size, len(block)))
    weighted = vectors(len(block))
    for a in range(size):
        for i in range(len(block)):
            columns[a, i] = block[i, working[a]]
    for a in range(size):
        for i in range(len(block)):
            put(weighted, i, columns[a, i] * get(variance, i))
            add(cross, stratum[i] * size + a, get(weighted, i))
        # Whole tiles run past the diagonal; the caller overwrites that side.
        multiply(columns[: (a // 8 + 1) * 8], weighted, hessian[a * size :])


@inner
def _sparse_hessian(
    rows: Rows,
    start: int,
    variance: np.ndarray,
    position: np.ndarray,
    size: int,
    hessian: np.ndarray,
    cross: np.ndarray,
) -> None:
    indptr, indices, values = rows.indptr[start:], rows.indices, rows.values
    for i in range(len(variance)):
        for k in range(indptr[i], indptr[i + 1]):
            a = position[indices[k]]
            if a < 0:
                continue
            weighted = values[k] * get(variance, i)
            add(cross, rows.stratum[start + i] * size + a, weighted)
            for m in range(indptr[i], k + 1):
                b = position[indices[m]]
                if b >= 0:
                    add(hessian, a * size + b, values[m] * weighted)


@inner
def evaluate(
    rows: Rows, point: Point, working: np.ndarray, hessian: np.ndarray, cross: np.ndarray
) -> None:
    """Bring ``point`` up to date with its coefficients.

    For the sorted ``working`` columns, if any, also add the lower triangle of ``X'WX`` to
    ``hessian`` and each stratum's ``X'W1`` to ``cross``. Both are flattened row by row.
    """
    coef, intercept, score, intercept_score, intercept_curvature, totals = point
    dense, indptr, indices, values, y, offset, stratum, weight, full_weight, family = rows
    for array in (score, intercept_score, intercept_curvature):
        clear(array)
    position = np.full(len(coef) if len(working) else 0, -1)
    for a in range(len(working)):
        position[working[a]] = a
    eta, residual, variance = vectors(BLOCK), vectors(BLOCK), vectors(BLOCK)
    loss = held_out_loss = spread(0.0)

    for start in range(0, len(y), BLOCK):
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

        if len(working) and len(dense):
            _dense_hessian(block, stratum[start:], variance, working, hessian, cross)
        elif len(working):
            _sparse_hessian(rows, start, variance[:count], position, len(working), hessian, cross)

    put(totals, LOSS, loss)
    put(totals, HELD_OUT_LOSS, held_out_loss)
