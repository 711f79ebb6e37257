"""Everything that the report on one table needs: fits, held-out scores, intervals and cautions."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from transglmc._checks import as_pandas, check_choice, check_number
from transglmc._warnings import FewEventsWarning, UnseenValueWarning, warn
from transglmc.estimators.fitting import fit_each_site
from transglmc.estimators.multisite import MultiSiteGLM
from transglmc.estimators.multisite_rows import TooLargeError
from transglmc.estimators.training import progress_bar
from transglmc.studies.comparison import score_split
from transglmc.studies.methods import ALL_METHODS
from transglmc.tables import PreparedData, TableEncoder, prepare_data
from transglmc.tables.names import find_columns, sort_labels, tidy
from transglmc.tables.reading import parse_file
from transglmc.transfer.sites import find_site

__all__ = ["Analysis", "analyse"]

BASELINES = ("Target-only", "Pooled")
TRANSFER_METHODS = tuple(name for name in ALL_METHODS if name not in BASELINES)
MAX_TARGETS = 100  # each model holds a matrix of distances between all sites


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """The result of `analyse`.

    Attributes
    ----------
    data : PreparedData
    settings : dict
        The choices that were made, by the name of the argument.
    models, intervals : dict
        By target: the Pipeline fitted to all rows, and its table of confidence intervals.
    scores : DataFrame
        Held-out metrics, as from `transglmc.compare`.
    predictions : DataFrame
        A row for each ``site``, ``split``, ``method`` and held-out ``row`` of ``data``, with its
        ``observed`` outcome, ``predicted`` mean and ``weight``.
    cautions : list of str
        The warnings of the fits.
    interval_cautions : dict
        By target, the warnings about its intervals.
    caution_targets : dict
        For each of ``cautions`` that concerns one target, that target.
    """

    data: PreparedData
    settings: dict[str, Any]
    models: dict[Any, Pipeline]
    intervals: dict[Any, pd.DataFrame]
    scores: pd.DataFrame
    predictions: pd.DataFrame
    cautions: list[str]
    interval_cautions: dict[Any, list[str]]
    caution_targets: dict[str, Any] = field(default_factory=dict)

    @property
    def is_nested(self) -> bool:
        """Whether the models are MultiSiteGLMs."""
        return self.settings["method"] == MultiSiteGLM.method

    @property
    def estimate_name(self) -> str:
        """What the estimates in the middle of ``intervals`` are called."""
        return "Less shrunk" if self.is_nested else "Desparsified"

    def curve_heights(self, target: Any) -> pd.Series:
        """Return the target's heights by predictor and knot, for the predictors with a curve."""
        curves = getattr(self.models[target][-1], "curves_", {})
        heights = {
            f"{name} at {knot:.8g}": height
            for name, curve in curves.items()
            for knot, height in curve[target].items()
        }
        return pd.Series(heights, dtype=float)


def analyse(
    table: pd.DataFrame | str | PathLike[str],
    *,
    outcome: str,
    site: str,
    target: str | None = None,
    text: Sequence[str] = (),
    read_options: dict[str, Any] | None = None,
    method: str = "Trans-GLMC-Score",
    splits: int = 10,
    random_state: int = 0,
    progress: bool = True,
    **roles: Any,
) -> Analysis:
    """Fit a transfer model to a table, and compare it with the target alone and with pooling.

    Parameters
    ----------
    table : DataFrame or path
    outcome, site : str
    target : str, optional
        A site's label. Without it, each of up to 100 sites is the target in turn.
    text : list of str
        Columns of codes that look like numbers.
    read_options : dict, optional
        For `read_table`, such as ``{"sheet": "2024"}``.
    method : str
        A transfer estimator's ``method``, such as ``"Trans-GLMC"``. We recommend ``"Multi-site"``,
        which gives way to ``"Trans-GLMC-Score"``, with a caution, if the table is too wide for it.
    splits, random_state, progress
        As in `transglmc.compare`.
    **roles
        ``family``, ``event``, ``use``, ``drop``, ``exposure`` and ``weight``, for `prepare_data`.
    """
    check_choice("method", method, TRANSFER_METHODS)
    check_number("splits", splits, 2, whole=True)
    check_number("random_state", random_state, 0, whole=True)
    settings = {"outcome": outcome, "site": site, "text": text, **roles, "method": method}
    settings |= {"read_options": read_options, "splits": splits, "random_state": random_state}
    if not isinstance(table := as_pandas(table), pd.DataFrame):
        settings = {"file": Path(table).name} | settings
        table = _read(table, site, text, outcome, roles, read_options or {})
    codes = find_columns(table.columns, text)
    table = table.astype(dict.fromkeys(codes, object))
    data = prepare_data(table, outcome=outcome, site=site, **roles)
    size = f"The table has {len(table):,} rows and {table.shape[1]:,} columns."
    data = replace(data, notes=(size, *data.notes))
    targets = _targets(data, target)

    encoder = TableEncoder(text=[name for name in codes if name in data.X])
    common: dict[str, Any] = {"family": data.family, "random_state": random_state}
    models = {name: kind(**common, progress=False) for name, kind in ALL_METHODS.items()}
    rows: dict[str, Any] = {"sample_weight": data.sample_weight, "offset": data.offset}
    with _recorded() as warned:
        X = encoder.fit_transform(data.X)
        given = {"sites": data.sites, "targets": targets, **rows}
        try:
            fits = fit_each_site(models[method], X, data.y, **given)
        except TooLargeError:
            settings["method"] = method = "Trans-GLMC-Score"
            warn(f"There are too many columns for Multi-site, so {method} is used.", UserWarning)
            fits = fit_each_site(models[method], X, data.y, **given)
    intervals, doubts = _intervals(fits, X, data.y, sites=data.sites, **rows)

    pipelines = {
        name: Pipeline([("encoder", clone(encoder)), ("model", models[name])])
        for name in (*BASELINES, method)
    }
    bar = progress_bar(range(splits), show=progress, unit="split")
    with _recorded(expected=True) as in_splits:
        results = [_score(pipelines, data, split, targets, random_state, rows) for split in bar]
    scores, predictions = (
        pd.concat(part, ignore_index=True) for part in zip(*results, strict=True)
    )
    cautions = [*warned, *(f"In a held-out split: {caution}" for caution in list(in_splits)[:5])]
    about = {caution: label for caution, label in warned.items() if label is not None}
    final = {label: Pipeline([("encoder", encoder), ("model", m)]) for label, m in fits.items()}
    return Analysis(data, settings, final, intervals, scores, predictions, cautions, doubts, about)


def _intervals(
    fits: dict[Any, Any], X: Any, y: Any, **rows: Any
) -> tuple[dict[Any, pd.DataFrame], dict[Any, list[str]]]:
    """Return each target's confidence intervals, and the warnings about them."""
    first = next(iter(fits.values()))
    if isinstance(first, MultiSiteGLM) and len(fits) > 1:  # without a target, it gives all at once
        everyone = clone(first).set_params(target=None).fit(X, y, **rows)
        table = everyone.confidence_intervals(X, y, **rows)
        return {label: table.loc[label] for label in fits}, {label: [] for label in fits}
    intervals, doubts = {}, {}
    for label, fit in fits.items():
        with _recorded() as found:
            intervals[label] = fit.confidence_intervals(X, y, **rows)
        doubts[label] = list(found)
    return intervals, doubts


def _read(
    path: Any, site: str, text: Any, outcome: str, roles: dict[str, Any], options: dict[str, Any]
) -> pd.DataFrame:
    """Read as text the codes and the columns not used, where a stray word then does no harm."""
    file = parse_file(path, options)
    found = partial(find_columns, file.table.columns)
    unused = set(found(roles.get("drop")))
    if roles.get("use") is not None:
        unused |= set(file.table.columns) - set(found(roles["use"]))
    unused -= set(found(filter(None, [outcome, roles.get("exposure"), roles.get("weight")])))
    return file.typed([site, *found(text), *unused])


def _targets(data: PreparedData, target: str | None) -> list[str]:
    weighted = data.sites if data.sample_weight is None else data.sites[data.sample_weight > 0]
    labels = sort_labels(set(weighted))
    if len(labels) < 2:
        raise ValueError(f"Every row is at the site {labels[:1]}: there is none to borrow from.")
    if target is not None:
        return [labels[find_site(list(labels), tidy(target), "target")]]
    if len(labels) > MAX_TARGETS:
        raise ValueError(
            f"A report covers at most {MAX_TARGETS} targets, and there are {len(labels):,} sites. "
            "Name one as the target; or, for models without a report, call fit_each_site."
        )
    return labels


def _score(
    pipelines: dict[str, Any],
    data: PreparedData,
    split: int,
    targets: list[str],
    seed: int,
    rows: dict[str, Any],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    scores, _, means = score_split(
        pipelines, data.X, data.y, data.sites, split, targets, seed, **rows
    )
    keys = scores.loc[scores.index.repeat(scores["rows"]), ["site", "split", "method"]]
    at = np.concatenate([mean.index for mean in means])
    return scores, keys.assign(
        row=at,
        observed=data.y[at],
        predicted=np.concatenate(means),
        weight=1.0 if data.sample_weight is None else data.sample_weight[at],
    )


@contextmanager
def _recorded(*, expected: bool = False) -> Iterator[dict[str, Any]]:
    """Collect warnings, each with its target; if ``expected``, not those of smaller samples."""
    sentences: dict[str, Any] = {}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        if expected:
            warnings.simplefilter("ignore", FewEventsWarning)
            warnings.simplefilter("ignore", UnseenValueWarning)
        yield sentences
    sentences |= {str(w.message): getattr(w.message, "target", None) for w in caught}
