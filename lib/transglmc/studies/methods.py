"""The estimators by the names that tables, figures and notebook parameters use."""

from ..estimators.base import SiteEstimator
from ..estimators.baselines import Pooled, TargetOnly
from ..estimators.scored import TransGLMCScore
from ..estimators.transfer import TransGLM, TransGLMC
from ..estimators.variants import TransGLMIDW, TransGLMQ, TransGLMSPH

_PAPER = TargetOnly, TransGLM, TransGLMQ, TransGLMIDW, TransGLMSPH, TransGLMC

PAPER_METHODS = tuple(kind.method for kind in _PAPER)
METHODS: dict[str, type[SiteEstimator]] = {
    kind.method: kind for kind in (*_PAPER, Pooled, TransGLMCScore)
}
