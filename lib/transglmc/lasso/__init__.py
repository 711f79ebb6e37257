"""A compiled lasso for GLMs. It knows nothing of sites."""

from transglmc.lasso.interface import LassoCV, LassoPath, lasso_cv, lasso_path

__all__ = ["LassoCV", "LassoPath", "lasso_cv", "lasso_path"]
