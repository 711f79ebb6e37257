"""The three levels of effects, fitted to the sites' messages while their variances are learned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from transglmc.multisite.messages import Belief, Message, Node, absorb, gather, total
from transglmc.multisite.variances import Level

# Variances to start from. Terms are standardised, and so is a Gaussian outcome.
COMMON_SLOPE, COMMON_BEND, OTHER_SLOPE, SITE_INTERCEPT = 0.1, 0.01, 0.003, 1.0
VAGUE = 100.0
MARGIN = 3.0  # the log evidence by which clusters, or a variance for each site's effect, must win
TRIAL_UPDATES = 4


class Solution(NamedTuple):
    """Posterior means, and the degrees of freedom that each site spent on them."""

    common: np.ndarray
    centres: np.ndarray  # a row for each cluster
    coef: np.ndarray  # a row for each site
    spent: np.ndarray
    evidence: float  # its log, but for a constant of the messages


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
        return cls(
            first * levels.mean(), np.zeros(sites, int), *(Level(v, owners) for v in variances)
        )

    def divided(
        self, labels: np.ndarray, able: np.ndarray, messages: Sequence[Message]
    ) -> "Hierarchy":
        """Give slopes to the sites that are ``able`` to have their own, and to clusters that pay.

        A test finds clusters in any wide scatter of sites. They are kept if they explain the
        messages better than the scatter does, after paying for the choice of their members.
        """
        clustered, scattered = self._with_slopes(labels, able), self._with_slopes(0 * labels, able)
        if not labels.any():
            return scattered
        for _ in range(TRIAL_UPDATES):
            gain = clustered.update(messages).evidence - scattered.update(messages).evidence
        gain += gammaln(np.bincount(labels[able])).sum() - gammaln(able.sum())  # Ewens's prior
        return clustered if gain > MARGIN else scattered

    def _with_slopes(self, labels: np.ndarray, able: np.ndarray) -> "Hierarchy":
        owners, sizes = self.own.owners, np.bincount(labels)
        between = np.outer(np.full(len(sizes), len(sizes) > 1), owners >= 0) * OTHER_SLOPE
        # A site that is alone in its cluster already has slopes to itself.
        within = np.outer(able & (sizes[labels] > 1), owners >= 0) * OTHER_SLOPE
        variances = self.common.variance, between, self.own.variance + within
        return Hierarchy(self.origin, labels, *(Level(v, owners) for v in variances))

    @property
    def common_variance(self) -> np.ndarray:
        """The common level's prior variances, with a vague one for its intercept."""
        return self.common.variance[0] + VAGUE * (self.common.owners < 0)

    def _leaves(self, messages: Sequence[Message]) -> list[Node]:
        return absorb((message.around(self.origin) for message in messages), self.own.variance)

    def _above(self, leaves: Sequence[Node]) -> tuple[list[Node], Node, Belief]:
        middle = absorb(gather(leaves, self.labels), self.cluster.variance)
        trunk = Node.absorbing(total(node.up for node in middle), self.common_variance)
        return middle, trunk, trunk.belief(Belief.at_zero(len(self.origin)))

    def _learn_above(self, middle: list[Node], trunk: Node, top: Belief) -> None:
        self.common.learn([trunk], [Belief.at_zero(len(self.origin))], margin=np.inf)
        self.cluster.learn(middle, [top] * len(middle), margin=-np.inf)

    def beliefs(self, messages: Sequence[Message]) -> list[Belief]:
        """Return the posterior of each site's coefficients, with the variances as they are."""
        middle, _, top = self._above(leaves := self._leaves(messages))
        centres = [node.belief(top) for node in middle]
        found = (leaf.belief(centres[g]) for leaf, g in zip(leaves, self.labels, strict=True))
        return [Belief(self.origin + mean, covariance) for mean, covariance in found]

    def update(self, messages: Sequence[Message]) -> Solution:
        """Solve for the effects, and move every variance towards what the others imply."""
        leaves = self._leaves(messages)
        self._learn_above(*self._above(leaves))  # the upper levels are cheap, and get two updates
        middle, trunk, top = self._above(leaves)
        self._learn_above(middle, trunk, top)
        centres = [node.belief(top) for node in middle]
        pairs = [(leaf, centres[g]) for leaf, g in zip(leaves, self.labels, strict=True)]
        coef = np.array([leaf.coefficients(centre) for leaf, centre in pairs])

        # Only where sites differ by more than they share is each sparse in its own way.
        apart = sum(map(_signal, messages, coef - top.mean))
        shared = sum(_signal(message, top.mean) for message in messages)
        margin = MARGIN if apart > shared else np.inf
        spent = self.own.learn(leaves, [centre for _, centre in pairs], margin)
        spent += [np.sum(leaf.up.information * centre.covariance) for leaf, centre in pairs]

        evidence = sum(node.evidence for node in (*leaves, *middle, trunk))
        evidence += self.common.evidence + self.cluster.evidence + self.own.evidence
        means = self.origin + [centre.mean for centre in centres]
        return Solution(self.origin + top.mean, means, self.origin + coef, spent, evidence)


def _signal(message: Message, coef: np.ndarray) -> float:
    """Return the weighted sum of squares of a site's linear predictor, around its mean."""
    H, slopes = message.information, coef[1:]
    return slopes @ H[1:, 1:] @ slopes - (H[0, 1:] @ slopes) ** 2 / H[0, 0]
