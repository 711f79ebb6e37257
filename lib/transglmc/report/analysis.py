"""Everything that the report on one table needs: fits, held-out scores, intervals and cautions."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from transglmc._checks import as_pandas, check_choice, check_number, listing
from transglmc._warnings import warn
from transglmc.estimators.fitting import fit_each_site
from transglmc.estimators.multisite import MultiSiteGLM
from transglmc.estimators.multisite_rows import TooLargeError
from transglmc.families import get_family
from transglmc.report.cautions import find_cautions
from transglmc.report.choice import ALONE, EVENTS_TO_RANK, PAPER, POOLED, RECOMMENDED, choose
from transglmc.report.validation import Validation, recorded
from transglmc.studies.methods import ALL_METHODS
from transglmc.tables import PreparedData, TableEncoder, prepare_data
from transglmc.tables.names import find_columns, sort_labels, tidy
from transglmc.tables.reading import parse_file
from transglmc.transfer.sites import find_site

__all__ = ["Analysis", "analyse"]

BASELINES = (ALONE, POOLED)
TRANSFER_METHODS = tuple(name for name in ALL_METHODS if name not in BASELINES)
REPORT_METHODS = ("auto", *ALL_METHODS)
MAX_TARGETS = 100  # each model holds a matrix of distances between all sites
TARGETS_FOR_PAPER = 12  # its time grows with targets × sources


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """The result of `analyse`.

    Attributes
    ----------
    data : PreparedData
    settings : dict
        The choices that were made, by the name of the argument. ``method`` is never ``"auto"``.
    models, intervals : dict
        By target: the Pipeline fitted to all rows, and its table of confidence intervals.
    scores : DataFrame
        Held-out metrics, as from `transglmc.compare`.
    predictions : DataFrame
        A row for each ``site``, ``split``, ``method`` and held-out ``row`` of ``data``, with its
        ``observed`` outcome, ``predicted`` mean, ``weight`` and ``patient``.
    cautions : list of str
        What looks wrong in the table, and the warnings of the fits.
    interval_cautions : dict
        By target, the warnings about its intervals.
    caution_targets : dict
        For each of ``cautions`` that concerns one target, that target.
    overall : DataFrame
        By split, the mean loss over the targets and the 40 largest sites, of Pooled and Multi-site.
    left_out : DataFrame
        Like ``predictions``, from models that saw no row of the site.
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
    overall: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def is_nested(self) -> bool:
        """Whether the models are MultiSiteGLMs."""
        return self.settings["method"] == MultiSiteGLM.method

    @property
    def estimate_name(self) -> str:
        """What the estimates in the middle of ``intervals`` are called."""
        return "Less shrunk" if self.is_nested else "Desparsified"

    def losses(self, target: Any) -> pd.DataFrame:
        """Return the target's held-out loss by split and method."""
        scores = self.scores[self.scores["site"] == target]
        loss = get_family(self.data.family).metric
        return scores.pivot(index="split", columns="method", values=loss)[scores["method"].unique()]

    def evidence(self, target: Any) -> int:
        """Count a site's events, or its non-events if they are fewer, or else its rows."""
        data, weight = self.data, 1 if self.data.sample_weight is None else self.data.sample_weight
        return get_family(data.family).events(data.y[(data.sites == target) & (weight > 0)])

    def choice(self, target: Any) -> str:
        """Return the method that the held-out losses favour for the target."""
        told = self.evidence(target) >= EVENTS_TO_RANK
        return choose(self.losses(target) if told else None, self.overall)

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
    n_jobs: int | None = None,
    **roles: Any,
) -> Analysis:
    """Fit a model to a table, and compare the site alone, pooling, Trans-GLMC and Multi-site.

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
        The model to keep, such as ``"Trans-GLMC"``. We recommend ``"auto"``: the one that the
        comparison favours or, for every site at once, ``"Multi-site"``. That gives way to
        ``"Trans-GLMC-Score"``, with a caution, if the table is too wide for it.
    splits, random_state, progress
        As in `transglmc.compare`.
    n_jobs : int, optional
        Processes, or -1 for one per core. The result does not depend on it.
    **roles
        ``family``, ``event``, ``use``, ``drop``, ``exposure``, ``weight`` and ``patient``, for
        `prepare_data`.
    """
    check_choice("method", method, REPORT_METHODS)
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
    study = Validation(data, encoder, random_state, n_jobs, progress)
    with recorded() as warned:
        X = encoder.fit_transform(data.X)
        given = {"targets": targets, "groups": data.patients, **study.rows()}
        fit = cache(lambda name: fit_each_site(study.model(name), X, data.y, **given))
        try:
            fit(ours := RECOMMENDED)
        except TooLargeError:
            ours = "Trans-GLMC-Score"
            if method in ("auto", RECOMMENDED):
                warn(f"There are too many columns for Multi-site, so {ours} is used.", UserWarning)
    if method == RECOMMENDED or (method == "auto" and len(targets) > 1):
        method = ours
    compared = {*BASELINES, ours, method, *[PAPER] * (len(targets) <= TARGETS_FOR_PAPER)}
    methods = sorted(compared - {"auto"}, key=[*BASELINES, *TRANSFER_METHODS].index)
    scores, predictions, in_splits = study.split(methods, targets, splits)
    shared = scores[scores["method"].isin([POOLED, RECOMMENDED])]
    overall = shared.pivot_table(get_family(data.family).metric, "split", "method")
    scores = scores[scores["site"].isin(targets)].reset_index(drop=True)
    found = Analysis(data, settings, {}, {}, scores, predictions, [], {}, overall=overall)

    settings["method"] = method = found.choice(targets[0]) if method == "auto" else method
    with recorded() as more:
        fits = fit(method)
    warned |= more
    intervals, doubts = _intervals(fits, X, data.y, **study.rows())
    cautions = [*find_cautions(table, data, encoder.summary_["kind"], settings), *warned]
    if thin := [label for label in targets if found.evidence(label) < EVENTS_TO_RANK]:
        cautions.append(
            f"Column {site!r} has too few {get_family(data.family).counted} at {listing(thin)} to "
            "test a model there. Rely on the results across sites, or gather more rows."
        )
    by_column = {caution.partition(" holds ")[0]: caution for caution in in_splits}
    cautions += [f"In a held-out split: {caution}" for caution in list(by_column.values())[:5]]
    return replace(
        found,
        models={label: _pipeline(found, encoder, model) for label, model in fits.items()},
        intervals=intervals,
        cautions=cautions,
        interval_cautions=doubts,
        caution_targets={caution: label for caution, label in warned.items() if label is not None},
        left_out=study.leave_sites_out(nested=found.is_nested),
    )


def _pipeline(found: Analysis, encoder: TableEncoder, model: Any) -> Pipeline:
    pipeline = Pipeline([("encoder", encoder), ("model", model)])
    roles = {role: found.settings.get(role) for role in ("outcome", "site", "exposure")}
    roles["event"] = found.data.event
    pipeline.roles_ = {role: name for role, name in roles.items() if name is not None}
    return pipeline


def _intervals(
    fits: dict[Any, Any], X: Any, y: Any, **rows: Any
) -> tuple[dict[Any, pd.DataFrame], dict[Any, list[str]]]:
    """Return each target's confidence intervals, and the warnings about them."""
    first = next(iter(fits.values()))
    if isinstance(first, MultiSiteGLM) and len(fits) > 1:  # without a target, it gives all at once
        everyone = copy.copy(first)
        everyone.set_params(target=None)._aim()
        table = everyone.confidence_intervals(X, y, **rows)
        return {label: table.loc[label] for label in fits}, {label: [] for label in fits}
    intervals, doubts = {}, {}
    for label, fit in fits.items():
        with recorded() as found:
            intervals[label] = fit.confidence_intervals(X, y, **rows)
        doubts[label] = list(found)
    return intervals, doubts


def _read(
    path: Any, site: str, text: Any, outcome: str, roles: dict[str, Any], options: dict[str, Any]
) -> pd.DataFrame:
    """Read as text the codes and the columns not used, where a stray word then does no harm."""
    numbers = [name for name in (outcome, roles.get("exposure"), roles.get("weight")) if name]
    labels = [site, *filter(None, [roles.get("patient")])]
    file = parse_file(path, options, numbers + labels)
    found = partial(find_columns, file.table.columns, repeats=True)
    unused = set(found(roles.get("drop")))
    if roles.get("use") is not None:
        unused |= set(file.table.columns) - set(found(roles["use"]))
    return file.typed([*labels, *found(text), *unused - set(found(numbers))])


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
