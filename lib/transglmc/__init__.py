"""Cluster-structured transfer learning for lasso GLMs."""

from importlib.metadata import version

from . import ehr
from .estimators.baselines import Pooled, TargetOnly
from .estimators.fitting import FewEventsWarning, fit_each_site, fit_together
from .estimators.saving import load, save
from .estimators.scored import TransGLMCScore
from .estimators.splitting import TargetSplit
from .estimators.transfer import TransGLM, TransGLMC
from .estimators.variants import TransGLMIDW, TransGLMQ, TransGLMSPH
from .lasso import lasso_cv, lasso_path
from .studies.comparison import compare
from .studies.simulation import simulate
from .tables import TableEncoder, read_table

__version__ = version("transglmc")

__all__ = [
    "FewEventsWarning",
    "Pooled",
    "TableEncoder",
    "TargetOnly",
    "TargetSplit",
    "TransGLM",
    "TransGLMC",
    "TransGLMCScore",
    "TransGLMIDW",
    "TransGLMQ",
    "TransGLMSPH",
    "compare",
    "ehr",
    "fit_each_site",
    "fit_together",
    "lasso_cv",
    "lasso_path",
    "load",
    "read_table",
    "save",
    "simulate",
]
