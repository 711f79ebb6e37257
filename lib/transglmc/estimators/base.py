"""What every estimator shares: scikit-learn's conventions, the user's units, and prediction."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ..lasso import checks
from ..lasso.families import get_family
from ..lasso.search import RULES
from ..transfer.fits import combine
from ..transfer.fitter import Fitter
from ..transfer.stages import Stages
from .fitting import fit_together
from .inference import confidence_intervals
from .summary import summary_html


def _is_binomial(estimator: "SiteEstimator") -> bool:
    return estimator.family == "binomial"


class SiteEstimator(BaseEstimator):
    """A GLM for one target site. Subclasses say how it is fitted, in ``_fit_stages``."""

    method: ClassVar[str]  # the name in tables and figures
    _stage_names: tuple[str, ...]

    # These are always wanted, so metadata routing passes them on without being asked.
    __metadata_request__fit = {"sites": True, "offset": True}

    target: Hashable
    family: str
    rule: str
    folds: int
    l1_ratio: float
    random_state: Any
    n_jobs: int | None
    progress: bool

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep the arguments of ``__init__`` unchanged, as scikit-learn requires."""
        self.__dict__.update({name: arguments[name] for name in self._get_param_names()})

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the target's model.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (rows, columns)
            The rows of every site.
        y : array of shape (rows,)
        sites : array of shape (rows,), optional
            Each row's site, as text or a number. Without it every row is the target's.
        sample_weight : array of shape (rows,), optional
        offset : array of shape (rows,), optional
            Added to the linear predictor, such as the logarithm of an exposure. Predictions
            then need one too.
        """
        fit_together([self], X, y, sites=sites, sample_weight=sample_weight, offset=offset)
        return self

    def _check_arguments(self) -> None:
        get_family(self.family)
        checks.check_choice("rule", self.rule, RULES)
        checks.check_number("folds", self.folds, 2, whole=True)
        checks.check_number("l1_ratio", self.l1_ratio, 0, 1)
        if self.n_jobs == 0 or not isinstance(self.n_jobs, int | np.integer | None):
            raise ValueError(f"n_jobs must be a number of threads, or -1 for all: {self.n_jobs!r}.")

    def _fit_stages(self, fitter: Fitter, target: int) -> Stages:
        raise NotImplementedError

    def _learn(self, fitter: Fitter, target: int, names: pd.Index, has_offset: bool) -> None:
        """Fit, and keep the result in the user's units."""
        sites = fitter.sites
        self.target_, self.has_offset_ = sites.labels[target], has_offset
        self.sites_, self.scale_ = sites.table.copy(), sites.scaling.scale
        self.informative_: list[Hashable] = []
        stages = self._fit_stages(fitter, target)

        total, unit = combine(list(stages.values())), sites.y_unit
        at = target if fitter.site_intercepts else 0
        intercept = sites.scaling.restore(total.coef, total.intercepts[at, 0])[1]
        slopes = {name: fit.coef / sites.scaling.scale * unit for name, fit in stages.items()}
        self.stages_ = pd.DataFrame(slopes, names).reindex(
            columns=self._stage_names, fill_value=0.0
        )
        self.coef_: np.ndarray = self.stages_.to_numpy().sum(axis=1)
        self.intercept_ = float(intercept * unit)
        self.lambdas_ = {name: float(fit.lam * unit) for name, fit in stages.items()}
        if sites.classes is not None:
            self.classes_ = sites.classes

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def linear_predictor(self, X: Any, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Return ``intercept_ + X @ coef_ + offset`` for rows of the target site."""
        check_is_fitted(self)
        matrix = checks.check_matrix(X)
        validate_data(
            self, X if isinstance(X, pd.DataFrame) else matrix, reset=False, skip_check_array=True
        )
        names = list(self.stages_.index)  # scikit-learn compares only names that are text
        if isinstance(X, pd.DataFrame) and set(X) == set(names) and list(X) != names:
            raise ValueError("The columns of X must be in the same order as in fit.")
        if self.has_offset_ and offset is None:
            raise ValueError("This model was fitted with an offset, so pass offset= here too.")
        offset = checks.check_vector("offset", offset, matrix.shape[0])
        return matrix @ self.coef_ + self.intercept_ + offset

    def predict_mean(self, X: Any, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Return the expected outcome at the target site: a risk, a count or a value."""
        return get_family(self.family).mean(self.linear_predictor(X, offset=offset))

    def predict(self, X: Any, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Return the likelier class for the binomial family, and otherwise the mean."""
        mean = self.predict_mean(X, offset=offset)
        return self.classes_[(mean > 0.5).astype(int)] if _is_binomial(self) else mean

    @available_if(_is_binomial)
    def decision_function(self, X: Any, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Return the log odds of ``classes_[1]``."""
        return self.linear_predictor(X, offset=offset)

    @available_if(_is_binomial)
    def predict_proba(self, X: Any, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Return the probability of each of ``classes_``, a column for each."""
        eta = self.linear_predictor(X, offset=offset)
        return get_family(self.family).mean(np.column_stack([-eta, eta]))

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return accuracy or R², as scikit-learn does. For rare events, prefer the log loss."""
        metric = accuracy_score if _is_binomial(self) else r2_score
        return float(metric(y, self.predict(X, offset=offset), sample_weight=sample_weight))

    def confidence_intervals(
        self,
        X: Any,
        y: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        level: float = 0.95,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Return desparsified intervals for the target's slopes, after Tian and Feng (2023).

        Each estimate is ``coef_`` plus one Newton step on the target's rows, so it is not shrunk
        and its precision is the target's own. A warning says when coverage is in doubt.

        Parameters
        ----------
        X, y, sites, sample_weight, offset
            Those given to ``fit``. Weights count as sampling weights: their scale does not matter.
        level : float

        Returns
        -------
        DataFrame
            By predictor: ``estimate``, ``lower``, ``upper`` and ``p_value``, with no correction
            for multiple tests. A column that is constant at the target, or that other columns
            determine, keeps its ``coef_`` and gets infinite limits and a p-value of 1.
        """
        return confidence_intervals(self, X, y, sites, level, sample_weight, offset)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.target_tags.positive_only = self.family == "poisson"
        if _is_binomial(self):
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(multi_class=False)
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def _repr_html_inner(self) -> str:
        return summary_html(self) if self.__sklearn_is_fitted__() else super()._repr_html_inner()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}
