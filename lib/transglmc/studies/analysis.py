"""Everything that the report on one table needs: fits, held-out scores, intervals and cautions."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from tqdm import tqdm

from ..estimators.fitting import PROGRESS_DELAY, FewEventsWarning, fit_each_site
from ..lasso import checks
from ..tables import PreparedData, TableEncoder, prepare_data, read_table
from ..tables.names import find_columns, sort_labels, tidy
from ..transfer.sites import find_site
from .comparison import score_split
from .methods import METHODS

__all__ = ["Analysis", "analyse"]

BASELINES = ("Target-only", "Pooled")
TRANSFER_METHODS = tuple(name for name in METHODS if name not in BASELINES)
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
    """

    data: PreparedData
    settings: dict[str, Any]
    models: dict[Any, Pipeline]
    intervals: dict[Any, pd.DataFrame]
    scores: pd.DataFrame
    predictions: pd.DataFrame
    cautions: list[str]
    interval_cautions: dict[Any, list[str]]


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
        A transfer estimator's ``method``, such as ``"Trans-GLMC"``.
    splits, random_state, progress
        As in `transglmc.compare`.
    **roles
        ``family``, ``event``, ``use``, ``drop``, ``exposure`` and ``weight``, for `prepare_data`.
    """
    checks.check_choice("method", method, TRANSFER_METHODS)
    checks.check_number("splits", splits, 2, whole=True)
    checks.check_number("random_state", random_state, 0, whole=True)
    settings = {"outcome": outcome, "site": site, "text": text, **roles, "method": method}
    settings |= {"read_options": read_options, "splits": splits, "random_state": random_state}
    if not isinstance(table, pd.DataFrame):
        settings = {"file": Path(table).name} | settings
        table = _read(
            table,
            [site, *([text] if isinstance(text, str) else text)],
            roles,
            outcome,
            read_options or {},
        )
    codes = find_columns(table.columns, text)
    table = table.astype(dict.fromkeys(codes, object))
    data = prepare_data(table, outcome=outcome, site=site, **roles)
    size = f"The table has {len(table):,} rows and {table.shape[1]:,} columns."
    data = replace(data, notes=(size, *data.notes))
    targets = _targets(data, target)

    encoder = TableEncoder(text=[name for name in codes if name in data.X])
    common: dict[str, Any] = {"family": data.family, "random_state": random_state}
    rivals = {name: METHODS[name](**common, progress=False) for name in (*BASELINES, method)}
    rows: dict[str, Any] = {"sample_weight": data.sample_weight, "offset": data.offset}
    with _recorded() as cautions:
        X = encoder.fit_transform(data.X)
        fits = fit_each_site(rivals[method], X, data.y, sites=data.sites, targets=targets, **rows)
    intervals, doubts = {}, {}
    for label, fit in fits.items():
        with _recorded() as doubts[label]:
            intervals[label] = fit.confidence_intervals(X, data.y, sites=data.sites, **rows)

    pipelines = {
        n: Pipeline([("encoder", clone(encoder)), ("model", m)]) for n, m in rivals.items()
    }
    bar = tqdm(range(splits), unit="split", delay=PROGRESS_DELAY, leave=False, disable=not progress)
    with _recorded(expected=True) as in_splits:
        results = [_score(pipelines, data, split, targets, random_state, rows) for split in bar]
    scores, predictions = (
        pd.concat(part, ignore_index=True) for part in zip(*results, strict=True)
    )
    cautions += [f"In a held-out split: {caution}" for caution in in_splits[:5]]
    models = {label: Pipeline([("encoder", encoder), ("model", m)]) for label, m in fits.items()}
    return Analysis(data, settings, models, intervals, scores, predictions, cautions, doubts)


def _read(
    path: Any, codes: list[str], roles: dict[str, Any], outcome: str, options: dict[str, Any]
) -> pd.DataFrame:
    """Read as text the codes and the columns not used, where a stray word then does no harm."""
    if unknown := set(options) - (set(read_table.__kwdefaults__ or ()) - {"text"}):
        raise ValueError(f"read_options cannot have {sorted(unknown)}: see read_table.")
    columns = read_table(path, text=True, **options).columns
    unused = set(find_columns(columns, roles.get("drop", ())))
    if roles.get("use") is not None:
        unused |= set(columns) - set(find_columns(columns, roles["use"]))
    needed = [name for name in (outcome, roles.get("exposure"), roles.get("weight")) if name]
    unused -= set(find_columns(columns, needed))
    return read_table(path, text=[*codes, *unused], **options)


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
def _recorded(*, expected: bool = False) -> Iterator[list[str]]:
    """Collect warnings as sentences; with ``expected``, not those that smaller samples cause."""
    sentences: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        if expected:
            warnings.simplefilter("ignore", FewEventsWarning)
            warnings.filterwarnings("ignore", module=r"transglmc\.tables")
        yield sentences
    sentences += dict.fromkeys(str(warning.message) for warning in caught)
