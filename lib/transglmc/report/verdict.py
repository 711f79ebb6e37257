"""Whether transfer helped a target, in one sentence."""

from collections.abc import Hashable

from transglmc.families import FAMILIES, get_family
from transglmc.report.analysis import Analysis
from transglmc.studies.metrics import Interval, corrected_interval

__all__ = ["can_tell", "loss_difference", "standing", "verdict"]

EVENTS_TO_RANK = 10  # with fewer, a split holds out under two, and those few decide every split
NEGLIGIBLE = 0.001  # of the loss: methods that differ by less made much the same predictions
LOSSES = {name: family.metric for name, family in FAMILIES.items()}


def loss_difference(analysis: Analysis, target: Hashable, baseline: str) -> Interval:
    """Return the transfer method's held-out loss less the ``baseline``'s, with a 95% interval."""
    scores = analysis.scores[analysis.scores["site"] == target]
    loss = scores.pivot(index="split", columns="method", values=LOSSES[analysis.data.family])
    return corrected_interval(loss[analysis.settings["method"]] - loss[baseline])


def standing(analysis: Analysis, target: Hashable, baseline: str) -> str:
    """Rank the transfer method against the ``baseline``: better, worse, the same or not clear."""
    change = loss_difference(analysis, target, baseline)
    scores = analysis.scores[analysis.scores["site"] == target]
    if max(-change.lower, change.upper) <= NEGLIGIBLE * scores[LOSSES[analysis.data.family]].mean():
        return "the same"
    return "better" if change.upper < 0 else "worse" if change.lower > 0 else "not clear"


def can_tell(analysis: Analysis, target: Hashable) -> bool:
    """Tell whether the target has enough events for its held-out rows to rank the methods."""
    return _evidence(analysis, target)[0] >= EVENTS_TO_RANK


def _evidence(analysis: Analysis, target: Hashable) -> tuple[int, str]:
    """Count what the target is shortest of, and name it."""
    rows, events = analysis.models[target][-1].sites_.loc[target]
    family = get_family(analysis.data.family)
    if family.has_classes and rows - events < events:
        return rows - events, "non-events"
    return events if family.has_events else rows, family.counted


def verdict(analysis: Analysis, target: Hashable) -> tuple[str, str]:
    """Say whether borrowing beat the target's own rows: a short answer, and its reason."""
    if not can_tell(analysis, target):
        count, unit = _evidence(analysis, target)
        return f"Too few {unit} to tell", f"the site has {count}, and a test needs {EVENTS_TO_RANK}"
    result = standing(analysis, target, "Target-only")
    if result == "worse":
        return "No", "borrowing predicted held-out rows worse than the site's own data alone"
    if not analysis.models[target][-1].informative_:
        return "No", "no other site was found worth borrowing from"
    if result == "the same":
        return "No", "borrowing predicted held-out rows just as the site's own data alone did"
    if result == "better":
        return "Yes", "borrowing predicted held-out rows better than the site's own data alone"
    gained = loss_difference(analysis, target, "Target-only").mean < 0
    return "Not clearly", (
        f"borrowing did {'better' if gained else 'no better'} on average than the site's own data "
        "alone, and the difference is within what chance could give"
    )
