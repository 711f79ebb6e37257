"""The three levels of effects, fitted to the sites' messages while their variances are learned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from transglmc.multisite.messages import Belief, Message, Node, absorb, gather, total
from transglmc.multisite.variances import Level

# Variances to start from. Terms are standardised, and so is a Gaussian outcome.
COMMON_SLOPE, COMMON_BEND, OTHER_SLOPE, SITE_INTERCEPT = 0.1, 0.01, 0.003, 1.0
VAGUE = 100.0
SPARSE_MARGIN = 3.0  # in the log evidence, for a variance for each of the sites' effects
UPPER_UPDATES = 2  # for each of the site level's: the upper levels have few nodes, and cost little


class Solution(NamedTuple):
    """Posterior means, and the degrees of freedom that each site spent on them."""

    common: np.ndarray
    centres: np.ndarray  # a row for each cluster
    coef: np.ndarray  # a row for each site
    spent: np.ndarray


@dataclass
class Hierarchy:
    """Each site's cluster, and the priors of the common, cluster and site effects."""

    origin: np.ndarray  # the prior mean of the common level
    labels: np.ndarray
    common: Level
    cluster: Level
    own: Level

    @classmethod
    def pooled(cls, owners: np.ndarray, levels: np.ndarray) -> "Hierarchy":
        """Start with shared slopes, and an intercept for each site, given those sites' levels."""
        first, sites = owners < 0, len(levels)
        slopes = np.where(np.arange(len(owners)) <= owners.max() + 1, COMMON_SLOPE, COMMON_BEND)
        intercepts = np.tile(first * SITE_INTERCEPT * (sites > 1), (sites, 1))
        variances = (~first * slopes)[None], np.zeros((1, len(owners))), intercepts
        return cls(first * levels.mean(), np.zeros(sites, int), *(Level(v, owners) for v in variances))

    def divide(self, labels: np.ndarray, able: np.ndarray) -> None:
        """Give slopes to these clusters, and to the sites that are ``able`` to have their own."""
        owners, sizes, self.labels = self.own.owners, np.bincount(labels), labels
        between = np.outer(np.full(len(sizes), len(sizes) > 1), owners >= 0) * OTHER_SLOPE
        # A site that is alone in its cluster already has slopes to itself.
        within = np.outer(able & (sizes[labels] > 1), owners >= 0) * OTHER_SLOPE
        self.cluster, self.own = Level(between, owners), Level(self.own.variance + within, owners)

    @property
    def common_variance(self) -> np.ndarray:
        """The common level's prior variances, with a vague one for its intercept."""
        return self.common.variance[0] + VAGUE * (self.common.owners < 0)

    @property
    def _root(self) -> Belief:
        return Belief(self.origin, np.zeros((len(self.origin),) * 2))

    def _above(self, below: Sequence[Message]) -> tuple[list[Node], Node, Belief]:
        middle = absorb(below, self.cluster.variance)
        trunk = Node.absorbing(total(node.up for node in middle), self.common_variance)
        return middle, trunk, trunk.belief(self._root)

    def beliefs(self, messages: Sequence[Message]) -> list[Belief]:
        """Return the posterior of each site's coefficients, with the variances as they are."""
        leaves = absorb(messages, self.own.variance)
        middle, _, top = self._above(gather(leaves, self.labels))
        centres = [node.belief(top) for node in middle]
        return [leaf.belief(centres[g]) for leaf, g in zip(leaves, self.labels, strict=True)]

    def update(self, messages: Sequence[Message]) -> Solution:
        """Solve for the effects, and move every variance towards what the others imply."""
        leaves = absorb(messages, self.own.variance)
        below = gather(leaves, self.labels)
        middle, trunk, top = self._above(below)
        for _ in range(UPPER_UPDATES):
            self.common.learn([trunk], [self._root], margin=np.inf)
            self.cluster.learn(middle, [top] * len(middle), margin=-np.inf)
            middle, trunk, top = self._above(below)
        centres = [node.belief(top) for node in middle]
        pairs = [(leaf, centres[g]) for leaf, g in zip(leaves, self.labels, strict=True)]
        coef = np.array([leaf.coefficients(centre) for leaf, centre in pairs])

        # Only where sites differ by more than they share is each sparse in its own way.
        apart = sum(map(_signal, messages, coef - top.mean))
        shared = sum(_signal(message, top.mean) for message in messages)
        margin = SPARSE_MARGIN if apart > shared else np.inf
        spent = self.own.learn(leaves, [centre for _, centre in pairs], margin)
        spent += [np.sum(leaf.up.information * centre.covariance) for leaf, centre in pairs]
        return Solution(top.mean, np.array([centre.mean for centre in centres]), coef, spent)


def _signal(message: Message, coef: np.ndarray) -> float:
    """Return the weighted sum of squares of a site's linear predictor, around its mean."""
    H, slopes = message.information, coef[1:]
    return slopes @ H[1:, 1:] @ slopes - (H[0, 1:] @ slopes) ** 2 / H[0, 0]
