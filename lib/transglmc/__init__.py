"""Cluster-structured transfer learning for lasso GLMs."""

from importlib.metadata import version

from transglmc import _moved, ehr  # noqa: F401
from transglmc._warnings import ExtrapolationWarning, FewEventsWarning
from transglmc.estimators.baselines import Pooled, TargetOnly
from transglmc.estimators.fitting import fit_each_site, fit_together
from transglmc.estimators.multisite import MultiSiteGLM
from transglmc.estimators.saving import load, save
from transglmc.estimators.scored import TransGLMCScore
from transglmc.estimators.splitting import TargetSplit
from transglmc.estimators.transfer import TransGLM, TransGLMC
from transglmc.estimators.variants import TransGLMIDW, TransGLMQ, TransGLMSPH
from transglmc.lasso import lasso_cv, lasso_path
from transglmc.studies.comparison import compare
from transglmc.studies.simulation import simulate
from transglmc.tables import TableEncoder, read_table

__version__ = version("transglmc")

__all__ = [
    "ExtrapolationWarning",
    "FewEventsWarning",
    "MultiSiteGLM",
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
