"""Cluster-structured transfer learning for lasso GLMs."""
from .lasso import lasso_cv, lasso_path
from .studies.simulation import simulate
from .estimators import *
