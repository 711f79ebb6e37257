"""The three steps as ``TransGLMCScore`` runs them: each extra has to earn its place."""

from dataclasses import replace

import numpy as np

from ..lasso.problem import Problem
from .fits import Fit, combine, intercept_only
from .fitter import Fitter, remembered
from .score import site_scores
from .sites import MIN_EVENTS, Group
from .stages import Stages, finish
from .tree import Tree, grow_tree

ADAPTIVE_FLOOR = 0.05  # a zero slope is penalised about 1 / this times as much as the largest


@remembered
def score_tree(fitter: Fitter, level: float) -> Tree:
    """Return the one tree that serves every target."""
    return grow_tree(site_scores(fitter), level)


def guarded_stages(fitter: Fitter, target: int, cluster: Group) -> tuple[Stages, Group]:
    """Return the stages for ``target``, and the sources that they use."""
    sources, stages = fitter.sites.others([target]), {}
    if fitter.sites.others(cluster) and not _outsiders_help(fitter, cluster):
        sources = tuple(site for site in cluster if site != target)
    if not sources:
        return {"target": fitter.alone(target)}, sources
    stages["pooled"] = _pool(fitter, tuple(sorted((target, *sources))), fitter.rule)
    if len(cluster) == 1:
        return finish(fitter, target, stages), sources
    if len(cluster) <= len(sources):
        stages["cluster"] = _refine(fitter, cluster, fitter.rule)

    start, rows = combine(list(stages.values())), fitter.take([target])
    stages, rows = finish(fitter, target, stages), start.as_offset(rows)
    level = intercept_only(rows, fitter.strata, trust_offset=True)
    return stages | {"target": _prefer(level, stages["target"], rows)}, sources


@remembered
def _outsiders_help(fitter: Fitter, cluster: Group) -> bool:
    """Tell whether the other sites' fit is a better start for the cluster than nothing."""
    if fitter.sites.events(cluster) < MIN_EVENTS:
        return True
    fitter = replace(fitter, rule="min")
    borrowed = fitter.correct(fitter.pool(fitter.sites.others(cluster)), fitter.take(cluster))
    return borrowed.cv_loss < fitter.pool(cluster).cv_loss


@remembered
def _pool(fitter: Fitter, group: Group, rule: str) -> Fit:
    plain, rows = replace(fitter, rule=rule).pool(group), fitter.take(group)
    adaptive = fitter.lasso(rows, (rule,), factor=_adaptive(np.abs(plain.coefs)))[rule]
    return _prefer(plain, adaptive, rows)


@remembered
def _refine(fitter: Fitter, cluster: Group, rule: str) -> Fit:
    start, rows = _pool(fitter, fitter.sites.others([]), rule), fitter.take(cluster)
    plain = fitter.correct(start, rows)
    factor = _adaptive(np.abs(start.coef[:, None]) + np.abs(plain.coefs))
    return _prefer(plain, fitter.correct(start, rows, factor=factor), start.as_offset(rows))


def _adaptive(sizes: np.ndarray) -> np.ndarray:
    """Penalise large effects less. Each fold's factors come from that fold's own first fit."""
    factor = 1 / (sizes / np.maximum(sizes.max(axis=0), 1e-12) + ADAPTIVE_FLOOR)
    return factor / factor.mean(axis=0)


def _prefer(simple: Fit, other: Fit, rows: Problem) -> Fit:
    """Keep ``simple`` unless ``other`` predicts held-out rows better by a standard error."""
    if other.fold is None:
        return simple
    first, second = (
        fit.predictor(rows) if fit.fold is None else fit.held_out_predictor(rows, fit.fold)
        for fit in (simple, other)
    )
    gain = rows.weight * (rows.family.loss(rows.y, first) - rows.family.loss(rows.y, second))
    return other if gain.mean() > gain.std() / np.sqrt(len(gain)) + 1e-12 else simple
