"""Which sources help the target: the three-fold screening of Yin et al. (2026), Section S.1.1."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from transglmc.lasso.search import deal_folds
from transglmc.transfer.fitter import Fitter, remembered
from transglmc.transfer.sites import EVENTS_TO_FIT, Group

SCREENINGS = ("greedy", "threshold")
FOLDS = EVENTS_TO_FIT
MAX_STEPS = 30  # beyond this many candidates they are tried in blocks, to keep the time linear


@dataclass(frozen=True)
class Screening:
    """The sites accepted, and the target's held-out deviance alone and with each candidate."""

    accepted: Group
    baseline: float
    losses: np.ndarray


def screen(
    fitter: Fitter,
    home: Group,
    candidates: list[Group],
    rule: str = "greedy",
    margin: float = 2.0,
) -> Screening:
    """Accept the ``candidates`` that do not make predictions for the ``home`` sites worse.

    ``"greedy"`` takes those that help on their own, then the others from best to worst for as
    long as all together are no worse than nothing. ``"threshold"`` is Tian and Feng's rule, with
    ``margin`` for their C0. With too few events to tell, every candidate is accepted.
    """
    if not candidates or fitter.sites.events(home) < EVENTS_TO_FIT:
        return Screening(_union(candidates), np.nan, np.full(len(candidates), np.nan))
    by_fold = _losses(fitter, home, [(), *candidates])
    baseline, losses = by_fold[0].mean(), by_fold[1:].mean(axis=1)
    limit = baseline + 1e-9 * abs(baseline)
    if rule == "threshold":
        # Their floor of 0.01 is 0.02 as a deviance, if the noise has variance 1.
        floor = 0.02 * (baseline if fitter.problem.family.has_unit else 1.0)
        limit += margin * max(by_fold[0].std(ddof=1), floor)
    ranked = [candidates[k] for k in rank(losses)]
    count = int(np.sum(losses <= limit))
    if rule == "greedy":
        count = _extend(fitter, home, ranked, count, len(ranked), limit)
    return Screening(_union(ranked[:count]), baseline, losses)


def single_losses(fitter: Fitter, target: int, sources: Group) -> np.ndarray:
    """Return the target's held-out deviance when pooled with each source in turn."""
    return _losses(fitter, (target,), [(k,) for k in sources]).mean(axis=1)


def rank(losses: np.ndarray) -> np.ndarray:
    """Order candidates by loss. Single precision keeps rounding from breaking a tie."""
    return np.argsort(losses.astype(np.float32), kind="stable")


def _union(groups: list[Group]) -> Group:
    return tuple(sorted(chain(*groups)))


def _extend(
    fitter: Fitter, home: Group, ranked: list[Group], good: int, last: int, limit: float
) -> int:
    """Count those of ``ranked``, from ``good`` to ``last``, keep the loss within ``limit``."""
    block = max(1, -((good - last) // MAX_STEPS))
    counts = [min(count, last) for count in range(good + block, last + block, block)]
    for start in range(0, len(counts), fitter.threads):
        ahead = counts[start : start + fitter.threads]  # spare threads try the next steps early
        losses = _losses(fitter, home, [_union(ranked[:count]) for count in ahead])
        for count, loss in zip(ahead, losses.mean(axis=1), strict=True):
            if loss > limit:
                return _extend(fitter, home, ranked, good, count - 1, limit)
            good = count
    return good


def _losses(fitter: Fitter, home: Group, additions: list[Group]) -> np.ndarray:
    """Return the held-out deviance of ``home``, by addition and fold."""
    tasks = [(added, fold) for added in additions for fold in range(FOLDS)]
    losses = fitter.map(lambda task: _fold_loss(fitter, home, *task)[fitter.rule], tasks)
    return np.reshape(losses, (-1, FOLDS))


@remembered
def _fold_loss(fitter: Fitter, home: Group, added: Group, fold: int) -> dict[str, float]:
    problem, own = fitter.problem, fitter.sites.rows(home)
    mine = problem.take(own)
    held_out = deal_folds(problem.family.is_event(mine.y), FOLDS, mine.group) == fold
    borrowed = fitter.sites.rows(added) if added else own[:0]
    train = problem.take(np.append(own[~held_out], borrowed))
    fits = fitter.lasso(train, fitter.rules, polish=False)
    test = problem.take(own[held_out])
    return {rule: test.deviance(fit.predictor(test)) for rule, fit in fits.items()}
