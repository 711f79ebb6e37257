"""The three steps as ``TransGLMCScore`` runs them: each extra has to earn its place."""

from dataclasses import replace

import numpy as np

from transglmc.lasso.problem import Problem
from transglmc.transfer.fits import Fit, combine, intercept_only
from transglmc.transfer.fitter import Fitter, remembered
from transglmc.transfer.score import site_scores
from transglmc.transfer.sites import EVENTS_TO_FIT, Group
from transglmc.transfer.stages import Stages, finish
from transglmc.transfer.tree import Tree, grow_tree

ADAPTIVE_FLOOR = 0.05  # a zero slope is penalised about 1 / this times as much as the largest
MOST_REACH = np.log(3)  # in the log rate, beyond what the fit to all sites does


@remembered
def score_tree(fitter: Fitter, level: float) -> Tree:
    """Return the one tree that serves every target, with distances in the outcome's unit."""
    tree = grow_tree(site_scores(fitter), level)
    for distances in tree.distance, tree.distance_needed, tree.site_distances:
        distances *= fitter.sites.y_unit
    tree.site_distances.flags.writeable = False
    return tree


def guarded_stages(fitter: Fitter, target: int, cluster: Group) -> tuple[Stages, Group]:
    """Return the stages for ``target``, and the sources that they use."""
    stages, sources = _stages(fitter, target, cluster)
    if fitter.problem.family.has_log_link and len(fitter.sites.labels) > 1:
        stages = _rein_in(fitter, target, stages)
    return stages, sources


def _rein_in(fitter: Fitter, target: int, stages: Stages) -> Stages:
    """Shorten the last steps until the model is tame on every site's rows.

    A slope that the target fitted over a narrow range is exponentiated over the wide one of its
    next patients. The other sites' rows stand in for those: none may get a rate far above the
    highest among the target's own, unless the fit to all sites gives it one too.
    """
    problem, own = fitter.problem, fitter.sites.rows([target])

    def reach(coef: np.ndarray) -> float:
        eta = (problem.X @ coef)[problem.row]
        return eta.max() - eta[own].max()

    everyone = _pool(fitter, fitter.sites.others([]), fitter.rule)
    allowed, stages = max(reach(everyone.coef), 0) + MOST_REACH, dict(stages)
    if reach(combine([*stages.values()]).coef) <= allowed:
        return stages
    for name in reversed(stages):
        fit = stages[name]
        for share in np.linspace(1, 0, 21):
            stages[name] = replace(fit, coefs=share * fit.coefs)
            if reach((total := combine([*stages.values()])).coef) <= allowed:
                level = intercept_only(total.as_offset(problem.take(own)), fitter.strata)
                stages[name] = replace(combine([stages[name], level]), lam=np.nan)
                return stages
    raise AssertionError("A model without slopes reaches nowhere.")


def _stages(fitter: Fitter, target: int, cluster: Group) -> tuple[Stages, Group]:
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
    if fitter.sites.events(cluster) < EVENTS_TO_FIT:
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
