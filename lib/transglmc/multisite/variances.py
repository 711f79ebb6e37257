"""How large each effect may be, learned from all the others by empirical Bayes.

An effect is normal around zero, with a variance from ``GRID``. The variances follow one of the
``LAWS``, which are weighed by their evidence. Each effect is then given the one normal prior that
shrinks it as much as that mixture does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from transglmc.multisite.messages import Belief, Node

GRID = np.append(0, np.geomspace(0.002, 8, 21) ** 2)
WIDTHS, SPIKES = (0.5, 1.2), (0, 0.5, 0.85)
MOST_CHANGE = 3.0  # of a variance in one update: alike columns would all jump at one signal


def _laws() -> np.ndarray:
    """Return bumps of each place and width on the log scale, with and without a spike at zero."""
    log_sd = np.log(GRID[1:]) / 2
    bumps = np.vstack([softmax(-(((log_sd[:, None] - log_sd) / w) ** 2) / 2, 1) for w in WIDTHS])
    return np.vstack([np.insert(bumps * (1 - spike), 0, spike, axis=1) for spike in SPIKES])


LAWS = _laws()


def _weigh(log_likelihood: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each row's posterior over ``GRID``, and the log evidence of all the rows."""
    top = log_likelihood.max(axis=1, keepdims=True)
    likelihood = np.exp(log_likelihood - top)
    marginal = likelihood @ LAWS.T + 1e-300
    evidence = np.log(marginal).sum(axis=0) - np.log(len(LAWS))
    weights = likelihood * (softmax(evidence) / marginal @ LAWS)
    return weights / weights.sum(axis=1, keepdims=True), logsumexp(evidence) + top.sum()


@dataclass
class Level:
    """The priors of one level's effects: a row for each node, and a column for each term."""

    variance: np.ndarray  # where it starts at zero, it stays so
    owners: np.ndarray  # as in `Design`
    sparse: bool = False  # each slope's effect has its own variance, and not its column's

    def __post_init__(self) -> None:
        self.spread = self.variance.max(axis=0)  # by term, the mean square of the effects
        self.evidence = 0.0  # the log evidence under the laws, less that under these variances

    def learn(self, nodes: Sequence[Node], parents: Sequence[Belief], margin: float) -> np.ndarray:
        """Update the variances, and return the degrees of freedom that each node had spent.

        The level is ``sparse`` if that raises the log evidence by more than ``margin``.
        """
        tensions = [node.tension(parent) for node, parent in zip(nodes, parents, strict=True)]
        free = self.variance > 0
        gradient, curvature = np.swapaxes(tensions, 0, 1) * free
        spent = self.variance * curvature
        # What the rest of the model says of each effect: an estimate, pull / precision.
        left = np.maximum(1 - spent, 1e-12)
        pull, precision = gradient / left, curvature / left
        given = GRID / (1 + precision[..., None] * GRID)  # its posterior variance under each prior
        fit = (pull[..., None] ** 2 * given - np.log1p(precision[..., None] * GRID)) / 2
        weights, evidence = self._weights(fit, free, margin)
        expected = free * np.sum(weights * given, axis=2)
        self.evidence = evidence - np.sum(pull * gradient * self.variance + np.log(left)) / 2

        goal = expected / np.maximum(1 - precision * expected, 1e-12)
        change = np.sqrt((goal + 1e-9) / (self.variance + 1e-9))
        self.variance = self.variance * np.clip(change, 1 / MOST_CHANGE, MOST_CHANGE)
        self.spread = np.sum((pull * expected) ** 2 + expected, 0) / np.maximum(free.sum(0), 1)
        return spent.sum(axis=1)

    def _weights(
        self, fit: np.ndarray, free: np.ndarray, margin: float
    ) -> tuple[np.ndarray, float]:
        """Return the weights of each effect's variances, and the log evidence.

        Intercepts, slopes and bends have a law each.
        """
        weights, self.sparse = np.zeros(fit.shape), False
        weights[:, 0], total = _weigh(fit[:, 0])  # a variance each: a few sites can lie far out
        for terms in np.split(np.arange(1, len(self.owners)), [self.owners.max() + 1]):
            if not free[:, terms].any():
                continue
            _, column = np.unique(self.owners[terms], return_inverse=True)
            by_column = np.zeros((column.max() + 1, len(GRID)))
            np.add.at(by_column, column, fit[:, terms].sum(axis=0))
            shared, evidence = _weigh(by_column)
            weights[:, terms] = shared[column]
            if margin < np.inf and terms[0] == 1:
                apart, rival = _weigh(fit[:, terms].reshape(-1, len(GRID)))
                if rival > evidence + margin:
                    weights[:, terms], self.sparse = apart.reshape(len(fit), len(terms), -1), True
                    evidence = rival
            total += evidence
        return weights, total
