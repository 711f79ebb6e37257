"""Evidence that sites differ in their slopes, from the residuals of one pooled fit.

Row ``i`` of a site contributes ``u_i = r_i z_i`` to the site's score, where ``r_i`` is its
residual and ``z_i`` its predictors, centred within the site and whitened by the pooled
information. If two groups of sites share their slopes, different rows' ``u_i`` are uncorrelated,
so sums of ``u_i · u_j`` over pairs ``i ≠ j`` have mean zero whatever the dispersion, and their
variance is estimated by the squares of the same terms.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from transglmc._matrices import Matrix, gram
from transglmc.transfer.fitter import Fitter

MAX_COLUMNS = 400  # with more, those that matter most to the pooled fit are tested
MIN_FOCUS = 30  # columns that count in full, if the pooled fit under the 1se rule has fewer
REST_WEIGHT = 0.2  # sites mostly differ in the effects that exist: other columns count for less
MAX_CELLS = 2**23  # numbers held at once for all sites' matrices, or for one block of rows


@dataclass(frozen=True)
class Scores:
    """Sums by site, or by pair of sites, that simply add up when sites are grouped."""

    products: np.ndarray  # Σ u_i · u_j over i ≠ j
    squares: np.ndarray  # Σ (u_i · u_j)² over i ≠ j
    lengths: np.ndarray  # Σ |u_i|²
    shares: np.ndarray  # of the pooled information
    curvature: float  # Σ variance weights: turns a statistic into a mean square of η
    signal: float  # the pooled fit's own mean square of η, within sites


@dataclass(frozen=True)
class _Site:
    X: Matrix
    residual: np.ndarray
    variance: np.ndarray

    def mean(self) -> np.ndarray:
        return self.X.T @ self.variance / self.variance.sum()

    def score(self, residual: np.ndarray) -> np.ndarray:
        return self.X.T @ residual - self.mean() * residual.sum()

    def project(self, directions: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        return self.X[rows] @ directions - self.mean() @ directions

    def gram(self, weight: np.ndarray) -> np.ndarray:
        return gram(self.X, weight, self.mean())


def site_scores(fitter: Fitter) -> Scores:
    """Summarise the residuals of the lasso on all sites, with an intercept for each."""
    fitter = replace(fitter, site_intercepts=True, rule="min")
    problem, everyone = fitter.problem, fitter.sites.others([])
    pooled = fitter.pool(everyone)
    focus = max(MIN_FOCUS, int(np.count_nonzero(replace(fitter, rule="1se").pool(everyone).coef)))
    mean = problem.family.mean(pooled.predictor(problem))
    residual = problem.weight * (problem.y - mean)
    variance = problem.weight * np.maximum(problem.family.variance(mean), 1e-10)
    pull = np.abs(problem.X.T @ np.bincount(problem.row, residual, problem.X.shape[0]))
    columns = np.lexsort((-pull.round(6), -np.abs(pooled.coef).round(9)))[:MAX_COLUMNS]
    X, coef = problem.X[:, columns], pooled.coef[columns]
    bounds = zip(fitter.sites.bounds, fitter.sites.bounds[1:], strict=False)
    sites = [_Site(X[problem.row[a:b]], residual[a:b], variance[a:b]) for a, b in bounds]

    information = reduce(np.add, (site.gram(site.variance) for site in sites))
    main, rest = whitening(information, focus, 1e-9 * variance.sum())
    whiten = np.hstack([main, rest])
    # One Newton step undoes the lasso's shrinkage, which sites would otherwise feel unequally.
    step = whiten @ (whiten.T @ sum(site.score(site.residual) for site in sites))
    residuals = [site.residual - site.variance * site.project(step) for site in sites]

    whiten = np.hstack([main, rest * REST_WEIGHT**0.5])
    scores = np.array([site.score(r) for site, r in zip(sites, residuals, strict=True)]) @ whiten
    sums = np.array([_row_sums(*pair, whiten) for pair in zip(sites, residuals, strict=True)])
    leverage, lengths, fourth_powers = sums.T
    return Scores(
        products=scores @ scores.T - np.diag(lengths),
        squares=_inner_products(sites, residuals, whiten) - np.diag(fourth_powers),
        lengths=lengths,
        shares=leverage / (leverage.sum() or 1.0),
        curvature=variance.sum(),
        signal=coef @ information @ coef / variance.sum(),
    )


def whitening(information: np.ndarray, focus: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal directions within the first ``focus`` columns, and for what is left."""

    def orthonormal(basis: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        return basis @ vectors[:, values > floor] / np.sqrt(values[values > floor])

    identity = np.eye(len(information))
    main = orthonormal(identity[:, :focus])
    return main, orthonormal((identity - main @ main.T @ information)[:, focus:])


def _row_sums(site: _Site, residual: np.ndarray, whiten: np.ndarray) -> tuple[float, float, float]:
    """Return the trace of the site's whitened information, ``Σ |u_i|²`` and ``Σ |u_i|⁴``."""
    block = MAX_CELLS // len(whiten)
    parts = (site.project(whiten, slice(at, at + block)) for at in range(0, len(residual), block))
    norms = np.concatenate([np.einsum("ij,ij->i", z, z) for z in parts])
    lengths = residual**2 * norms
    return site.variance @ norms, lengths.sum(), lengths @ lengths


def _inner_products(
    sites: list[_Site], residuals: list[np.ndarray], whiten: np.ndarray
) -> np.ndarray:
    """Return ``tr(E_a E_b)`` for ``E = Σ u_i u_i'``, holding one slab of each ``E`` at a time."""
    total, rank = np.zeros((len(sites), len(sites))), whiten.shape[1]
    width = max(1, MAX_CELLS // (len(sites) * max(rank, 1)))
    for start in range(0, rank, width):
        part = whiten[:, start : start + width]
        slabs = np.empty((len(sites), rank * part.shape[1]))
        for k, (site, residual) in enumerate(zip(sites, residuals, strict=True)):
            slabs[k] = (whiten.T @ (site.gram(residual**2) @ part)).ravel()
        total += slabs @ slabs.T
    return total
