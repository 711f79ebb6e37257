"""Q-aggregation of Trans-GLM fits on nested sets of sources (Section S.1.2)."""

import numpy as np
from scipy.special import logsumexp

from transglmc.lasso.problem import Problem
from transglmc.lasso.search import deal_folds
from transglmc.transfer.fits import combine, intercept_only
from transglmc.transfer.fitter import Fitter
from transglmc.transfer.screening import MAX_STEPS, rank, single_losses
from transglmc.transfer.sites import EVENTS_TO_FIT, Group
from transglmc.transfer.stages import Stages


def can_split(fitter: Fitter, target: int) -> bool:
    """Tell whether each half of the target would have the events for a fit."""
    return fitter.sites.events([target]) >= 2 * EVENTS_TO_FIT


def aggregate(
    fitter: Fitter, target: int, sources: Group, penalties: list[float]
) -> tuple[Stages, dict[int, float], float]:
    """Fit candidates on one half of the target and weigh them on the other.

    Returns the weighted stages, the weights by number of sources, and the λθ chosen.
    """
    problem, own = fitter.problem, fitter.sites.rows([target])
    half = deal_folds(problem.family.is_event(problem.y[own]), 2, problem.take(own).group)
    first, second = own[half == 0], problem.take(own[half == 1])
    ranked = np.array(sources)[rank(single_losses(fitter, target, sources))]
    counts = np.unique(np.linspace(0, len(sources), MAX_STEPS + 1).round().astype(int)).tolist()

    def candidate(count: int) -> Stages:
        rules, rows = (fitter.rule,), problem.take(first)
        if count == 0:
            nothing = combine([intercept_only(rows, fitter.strata)], np.zeros(1))
            return {"pooled": nothing, "target": fitter.lasso(rows, rules)[fitter.rule]}
        fused = problem.take(np.append(first, fitter.sites.rows(ranked[:count])))
        pooled = combine([fitter.lasso(fused, rules)[fitter.rule]])
        return {"pooled": pooled, "target": fitter.correct(pooled, rows)}

    fits = fitter.map(candidate, counts)
    eta = np.column_stack([combine(list(fit.values())).predictor(second) for fit in fits])
    penalty = _choose_penalty(second, eta, penalties, len(own), fitter.folds)
    theta = simplex_weights(second, eta, penalty / len(own))
    stages = {name: combine([fit[name] for fit in fits], theta) for name in fits[0]}
    return stages, dict(zip(counts, theta.tolist(), strict=True)), penalty


def _choose_penalty(
    problem: Problem, eta: np.ndarray, penalties: list[float], n0: int, folds: int
) -> float:
    """Return the λθ with the least cross-validated criterion, leaving the entropy out of it."""
    folds = min(folds, problem.family.events(problem.y))
    fold = deal_folds(problem.family.is_event(problem.y), folds, problem.group)
    losses = np.zeros(len(penalties))
    for held_out in (fold == number for number in range(folds)):
        train, test = problem.take(~held_out), problem.take(held_out)
        separate = np.array([test.deviance(column) for column in eta[held_out].T])
        for at, penalty in enumerate(penalties):
            theta = simplex_weights(train, eta[~held_out], penalty / n0)
            losses[at] += test.deviance(eta[held_out] @ theta) + separate @ theta
    return penalties[int(np.argmin(losses.astype(np.float32)))]


def simplex_weights(problem: Problem, eta: np.ndarray, entropy: float) -> np.ndarray:
    """Minimise ``Q(eta θ) + Σ θ_l Q(eta_l) + entropy · Σ θ_l log θ_l`` over the simplex.

    ``Q`` is the mean negative log-likelihood. These are Newton steps on ``log θ``, in which the
    constraints vanish, until the duality gap closes.
    """
    family, share = problem.family, problem.weight / problem.weight.sum()
    separate = np.array([problem.deviance(column) / 2 for column in eta.T])

    def objective(log_theta: np.ndarray) -> float:
        theta = np.exp(log_theta)
        return problem.deviance(eta @ theta) / 2 + theta @ (separate + entropy * log_theta)

    differences = eta - eta.mean(axis=1, keepdims=True)  # all that matters on the simplex
    log_theta = np.full(len(separate), -np.log(len(separate)))
    value = objective(log_theta)
    for _ in range(100):
        theta = np.exp(log_theta)
        mean = family.mean(eta @ theta)
        gradient = differences.T @ (share * (mean - problem.y)) + separate - separate.min()
        residual = gradient + entropy * log_theta
        if theta @ residual / entropy + logsumexp(-gradient / entropy) < 1e-9:
            break
        hessian = differences.T * (share * family.variance(mean)) @ differences
        jacobian = hessian @ (np.diag(theta) - np.outer(theta, theta))
        step = np.linalg.lstsq(jacobian + entropy * np.eye(len(theta)), -residual, rcond=None)[0]
        for length in 0.5 ** np.arange(40):
            trial = log_theta + length * step
            trial -= np.logaddexp.reduce(trial)
            if (trial_value := objective(trial)) <= value:
                log_theta, value = trial, trial_value
                break
        else:
            break  # as low as rounding allows
    return np.exp(log_theta)
