"""The three outcome families, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, xlogy

from .lanes import Lanes, exp, if_positive, inner, larger, log1p, smaller, spread

GAUSSIAN, BINOMIAL, POISSON = range(3)
ETA_LIMIT = 100.0  # exp() is taken no further, so that every mean and loss is finite

Elementwise = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Family:
    """A likelihood with loss ``cumulant(eta) - y * eta`` for the linear predictor ``eta``."""

    name: str
    code: int
    mean: Elementwise
    link: Elementwise
    variance: Elementwise  # of the mean
    loss: Elementwise  # of y and eta
    least_loss: Elementwise  # of y: the loss of a perfect prediction

    def deviance(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return each row's deviance."""
        return 2 * (self.loss(y, eta) - self.least_loss(y))

    def events(self, y: np.ndarray) -> int:
        """Count the rows that a fit cannot do without: for two classes, the rarer one."""
        if self.code == GAUSSIAN:
            return len(y)
        positive = int(np.count_nonzero(y))
        return min(positive, len(y) - positive) if self.code == BINOMIAL else positive

    def is_event(self, y: np.ndarray) -> np.ndarray:
        """Mark the rows that folds must share out evenly."""
        return np.zeros(len(y), bool) if self.code == GAUSSIAN else y > 0

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return get_family, (self.name,)


def _poisson_mean(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -ETA_LIMIT, ETA_LIMIT))


FAMILIES = {
    "binomial": Family(
        "binomial",
        BINOMIAL,
        mean=expit,
        link=logit,
        variance=lambda mean: mean * (1 - mean),
        loss=lambda y, eta: np.logaddexp(0, eta) - y * eta,
        least_loss=np.zeros_like,
    ),
    "gaussian": Family(
        "gaussian",
        GAUSSIAN,
        mean=np.asarray,
        link=np.asarray,
        variance=np.ones_like,
        loss=lambda y, eta: (y - eta) ** 2 / 2,
        least_loss=np.zeros_like,
    ),
    "poisson": Family(
        "poisson",
        POISSON,
        mean=_poisson_mean,
        link=np.log,
        variance=np.asarray,
        loss=lambda y, eta: _poisson_mean(eta) - y * np.minimum(eta, ETA_LIMIT),
        least_loss=lambda y: y - xlogy(y, y),
    ),
}


def get_family(name: str) -> Family:
    """Return the family of that name."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {list(FAMILIES)}, not {name!r}.")
    return FAMILIES[name]


@inner
def respond(family: int, y: float, eta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return one row's mean, variance and loss: the compiled twin of ``FAMILIES``."""
    if family == GAUSSIAN:
        return eta, spread(1.0), 0.5 * (y - eta) * (y - eta)
    if family == POISSON:
        eta = smaller(eta, ETA_LIMIT)
        mean = exp(larger(eta, -ETA_LIMIT))
        return mean, mean, mean - y * eta
    odds = exp(larger(0.0 - abs(eta), -ETA_LIMIT))  # of the less likely class
    likely = 1.0 / (1.0 + odds)
    loss = larger(eta, 0.0) - y * eta + log1p(odds)
    return if_positive(eta, likely, odds * likely), odds * likely * likely, loss
