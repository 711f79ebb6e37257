"""The matrix products of a pass, for one block of rows and every lane at once."""

import numpy as np

from transglmc.lasso.lanes import LANES, add, get, inner, put, spread, vectors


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
def dense_gram(
    block: np.ndarray, weight: np.ndarray, working: np.ndarray, gram: np.ndarray, alike: bool
) -> None:
    """Add the lower triangle of ``X'WX`` on the ``working`` columns to the flattened ``gram``.

    If the lanes' weights are ``alike``, only the first lane's are read. The lanes then hold eight
    neighbouring entries of one matrix, which is eight times less work; ``unpack`` undoes that.
    """
    size, count = len(working), len(block)
    columns, source = np.empty((size, count)), vectors(count)
    for a in range(size):
        for i in range(count):
            columns[a, i] = block[i, working[a]]
    for b in range(0, size, LANES if alike else 1):
        if alike:
            for lane in range(min(LANES, size - b)):
                for i in range(count):
                    source[i, lane] = columns[b + lane, i] * weight[i, 0]
        else:
            for i in range(count):
                put(source, i, columns[b, i] * get(weight, i))
        # Whole tiles run past the diagonal; the caller overwrites that side.
        multiply(columns[: (b // 8 + 1) * 8], source, gram[b * size :])


@inner
def unpack(gram: np.ndarray, size: int, proportion: np.ndarray) -> None:
    """Give each lane the matrix that ``dense_gram`` packed, times that lane's ``proportion``."""
    for a in range(size - 1, -1, -1):
        for b in range(a + 1):
            put(
                gram, a * size + b, gram[(a - a % LANES) * size + b, a % LANES] * get(proportion, 0)
            )


@inner
def sparse_gram(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    position: np.ndarray,
    size: int,
    gram: np.ndarray,
) -> None:
    """Do as ``dense_gram`` for CSR rows. ``position`` is a column's place in ``gram``, or -1."""
    for i in range(len(weight)):
        for k in range(indptr[i], indptr[i + 1]):
            a = position[indices[k]]
            if a >= 0:
                weighted = values[k] * get(weight, i)
                for m in range(indptr[i], k + 1):
                    b = position[indices[m]]
                    if b >= 0:
                        add(gram, a * size + b, values[m] * weighted)
