"""Every estimator of the package, in the order of the tables."""

from transglmc.estimators.base import SiteEstimator
from transglmc.estimators.baselines import Pooled, TargetOnly
from transglmc.estimators.multisite import MultiSiteGLM
from transglmc.estimators.scored import TransGLMCScore
from transglmc.estimators.transfer import TransGLM, TransGLMC
from transglmc.estimators.variants import TransGLMIDW, TransGLMQ, TransGLMSPH

PAPER_ESTIMATORS = TargetOnly, TransGLM, TransGLMQ, TransGLMIDW, TransGLMSPH, TransGLMC
LASSO_ESTIMATORS: tuple[type[SiteEstimator], ...] = (*PAPER_ESTIMATORS, Pooled, TransGLMCScore)
ESTIMATORS: tuple[type[SiteEstimator], ...] = (*LASSO_ESTIMATORS, MultiSiteGLM)
