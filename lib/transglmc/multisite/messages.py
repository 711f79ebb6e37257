"""The exact posterior of nested normal effects, by passing messages up a tree and down again.

A node's coefficients are its parent's plus its own effects, which are independent normals. What
the data below a node say of coefficients ``θ`` is a message: ``exp(pull·θ - θ·information·θ / 2)``.
The work is one factorisation a node, where a joint solve would grow with the cube of their number.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular


class Message(NamedTuple):
    """Evidence about one node's coefficients."""

    information: np.ndarray
    pull: np.ndarray

    def around(self, origin: np.ndarray) -> "Message":
        """Return the same evidence, about the coefficients less ``origin``."""
        return Message(self.information, self.pull - self.information @ origin)


class Belief(NamedTuple):
    """A normal distribution of one node's coefficients."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def at_zero(cls, terms: int) -> "Belief":
        """Return the parent of the tree's top node."""
        return cls(np.zeros(terms), np.zeros((terms, terms)))


def total(messages: Iterable[Message]) -> Message:
    """Return the evidence of several children together."""
    return Message(*(reduce(np.add, part) for part in zip(*messages, strict=True)))


@dataclass(frozen=True)
class Node:
    """Effects with a prior ``variance``, and the message that they pass ``up``."""

    variance: np.ndarray
    up: Message
    evidence: float = 0.0  # the log of the constant factor that the message leaves out

    @classmethod
    def absorbing(cls, below: Message, variance: np.ndarray) -> "Node":
        """Integrate the effects out: ``(H, h)`` becomes ``(I + H V)⁻¹ (H, h)``."""
        if not len(free := np.flatnonzero(variance)):
            return cls(variance, below)
        H, pull = below
        inner = H[np.ix_(free, free)] + np.diag(1 / variance[free])
        factor = cholesky(inner, lower=True, check_finite=False)
        half = solve_triangular(factor, np.c_[H[free], pull[free]], lower=True, check_finite=False)
        lost = half.T @ half
        evidence = (lost[-1, -1] - np.log(np.diag(factor) ** 2 * variance[free]).sum()) / 2
        return cls(variance, Message(H - lost[:-1, :-1], pull - lost[-1, :-1]), evidence)

    def tension(self, parent: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Return the log evidence's gradient in the prior means, and its curvature in each."""
        H = self.up.information
        curvature = np.diag(H) - np.einsum("ij,ij->i", H @ parent.covariance, H)
        return self.up.around(parent.mean).pull, np.maximum(curvature, 0)

    def coefficients(self, parent: Belief) -> np.ndarray:
        """Return the posterior mean of the node's coefficients."""
        return parent.mean + self.variance * self.up.around(parent.mean).pull

    def belief(self, parent: Belief) -> Belief:
        """Return the posterior of the node's coefficients."""
        follows = np.eye(len(self.variance)) - self.variance[:, None] * self.up.information
        covariance = follows @ parent.covariance @ follows.T + follows * self.variance
        return Belief(self.coefficients(parent), covariance)


def absorb(messages: Iterable[Message], variances: np.ndarray) -> list[Node]:
    """Return a level of the tree, given a message and a row of ``variances`` for each node."""
    return [Node.absorbing(*pair) for pair in zip(messages, variances, strict=True)]


def gather(nodes: Sequence[Node], parents: np.ndarray) -> list[Message]:
    """Return what each parent hears, given the number of each node's parent."""
    families = (np.flatnonzero(parents == parent) for parent in range(parents.max() + 1))
    return [total(nodes[k].up for k in children.tolist()) for children in families]
