"""Whether transfer helped a target, in one sentence."""

from collections.abc import Hashable

from .analysis import Analysis
from .metrics import Interval, corrected_interval

__all__ = ["loss_difference", "verdict"]

MIN_EVENTS = 10  # with fewer, a split holds out under two, and the same few decide every split
LOSSES = {"binomial": "log_loss", "gaussian": "mse", "poisson": "deviance"}


def loss_difference(analysis: Analysis, target: Hashable, baseline: str) -> Interval:
    """Return the transfer method's held-out loss less the ``baseline``'s, with a 95% interval."""
    scores = analysis.scores[analysis.scores["site"] == target]
    loss = scores.pivot(index="split", columns="method", values=LOSSES[analysis.data.family])
    return corrected_interval(loss[analysis.settings["method"]] - loss[baseline])


def verdict(analysis: Analysis, target: Hashable) -> tuple[str, str]:
    """Say whether borrowing beat the target's own rows: a short answer, and its reason."""
    model = analysis.models[target][-1]
    rows, events = model.sites_.loc[target]
    count = {"binomial": min(events, rows - events), "poisson": events}.get(model.family, rows)
    unit = "rows" if model.family == "gaussian" else "events" if count == events else "non-events"
    if count < MIN_EVENTS:
        return f"Too few {unit} to tell", f"the site has {count}, and a test needs {MIN_EVENTS}"
    change = loss_difference(analysis, target, "Target-only")
    if change.lower > 0:
        return "No", "borrowing predicted held-out rows worse than the site's own data alone"
    if not model.informative_:
        return "No", "no other site was found worth borrowing from"
    if change.upper < 0:
        return "Yes", "borrowing predicted held-out rows better than the site's own data alone"
    direction = "better" if change.mean < 0 else "no better"
    return "Not clearly", (
        f"borrowing did {direction} on average than the site's own data alone, and the "
        "difference is within what chance could give"
    )
