"""scikit-learn estimators over the steps in ``transfer``."""

from .baselines import Pooled, TargetOnly
from .fitting import FewEventsWarning, fit_each_site, fit_together
from .splitting import TargetSplit
from .transfer import TransGLM, TransGLMC
from .variants import TransGLMIDW, TransGLMQ, TransGLMSPH
