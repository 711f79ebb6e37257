"""Every estimator of the package, in the order of the tables."""

from .base import SiteEstimator
from .baselines import Pooled, TargetOnly
from .scored import TransGLMCScore
from .transfer import TransGLM, TransGLMC
from .variants import TransGLMIDW, TransGLMQ, TransGLMSPH

PAPER_ESTIMATORS = TargetOnly, TransGLM, TransGLMQ, TransGLMIDW, TransGLMSPH, TransGLMC
ESTIMATORS: tuple[type[SiteEstimator], ...] = (*PAPER_ESTIMATORS, Pooled, TransGLMCScore)
