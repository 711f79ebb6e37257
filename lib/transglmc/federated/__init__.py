"""A study in which the sites exchange files of summaries, and no row leaves its site."""

from transglmc.federated.coordinator import Progress, advance, start, status
from transglmc.federated.guards import Limits
from transglmc.federated.site import Receipt, answer

__all__ = ["Limits", "Progress", "Receipt", "advance", "answer", "start", "status"]
