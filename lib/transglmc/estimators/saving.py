"""Fitted models as versioned JSON, which holds no rows and runs no code when loaded."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..tables import TableEncoder
from ..tables.writing import write_atomically
from .base import SiteEstimator
from .catalogue import ESTIMATORS
from .storage import decode, encode
from .summary import summary_html

FORMAT, VERSION = "transglmc model", 1
_BY_NAME = {kind.__name__: kind for kind in ESTIMATORS}


def save(model: SiteEstimator | Pipeline, path: str | PathLike[str]) -> None:
    """Write a fitted model as JSON. An existing file is replaced whole, or not at all.

    The file has the arguments, the learned attributes and the encoding. It has no rows, but does
    name every site, with its counts of rows and events, and every level of a text column.

    Parameters
    ----------
    model : estimator or Pipeline
        One of this package's estimators, alone or after a `TableEncoder`.
    path : str or path
    """
    steps = model.steps if isinstance(model, Pipeline) else [("", model)]
    *front, estimator = (step for _, step in steps)
    if type(estimator) not in ESTIMATORS or list(map(type, front)) not in ([], [TableEncoder]):
        found = " then ".join(type(step).__name__ for _, step in steps)
        raise ValueError(
            f"save takes one of this package's estimators, alone or in a Pipeline after a "
            f"TableEncoder, not {found}."
        )
    check_is_fitted(estimator)
    learned = {name: value for name, value in vars(estimator).items() if _is_learned(name)}
    stored: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "estimator": type(estimator).__name__,
        "arguments": _each(encode, estimator.get_params()),
        "learned": _each(encode, learned),
    }
    if isinstance(model, Pipeline):
        stored["steps"] = [name for name, _ in steps]
    for encoder in front:
        stored["encoder"] = encoder.to_dict()
        stored["encoder_arguments"] = _each(encode, encoder.get_params())
    write_atomically(path, json.dumps(stored, allow_nan=False).encode() + b"\n")


def load(path: str | PathLike[str]) -> Any:
    """Read a model that `save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    estimator or Pipeline
        A pipeline with a `TableEncoder` predicts from a DataFrame, or from the path of a raw file.

    Raises
    ------
    ValueError
        If the file is not a saved model, is damaged, or has a newer format.
    """
    path = Path(path).expanduser()
    try:
        stored = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved model, or was cut short: {error}") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is JSON, but not a model written by transglmc.save.")
    if stored.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {stored.get('version')!r}, and this transglmc reads "
            f"version {VERSION}. Upgrade transglmc."
        )
    try:
        return _rebuild(stored)
    except Exception as error:  # damage can show as any error of NumPy's or pandas'
        raise ValueError(f"The saved model {path} is damaged: {error!r}") from error


def _is_learned(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _each(convert: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {name: convert(value) for name, value in values.items()}


def _rebuild(stored: dict[str, Any]) -> SiteEstimator | Pipeline:
    model = _BY_NAME[stored["estimator"]](**_each(decode, stored["arguments"]))
    if missing := {"target", "family"} - set(stored["arguments"]):
        raise ValueError(f"it lacks the arguments {sorted(missing)}")
    if not all(map(_is_learned, stored["learned"])):
        raise ValueError("it has attributes that no fit learns")
    for name, value in stored["learned"].items():
        setattr(model, name, decode(value))
    _check(model)
    if "steps" not in stored:
        return model
    steps: list[Any] = [model]
    if "encoder" in stored:
        encoder = TableEncoder.from_dict(stored["encoder"])
        if list(encoder.get_feature_names_out()) != list(model.stages_.index):
            raise ValueError("its encoder does not make the columns that its estimator needs")
        steps.insert(0, encoder.set_params(**_each(decode, stored["encoder_arguments"])))
    return Pipeline(list(zip(stored["steps"], steps, strict=True)))


def _check(model: SiteEstimator) -> None:
    """Fail now, and not at the first prediction, if the parts do not fit together."""
    model._check_arguments()
    summary_html(model)
    if not (
        model.coef_.shape == (model.n_features_in_,)
        and np.isfinite([*model.coef_, model.intercept_]).all()
        and isinstance(model.has_offset_, bool)
        and (model.family != "binomial" or model.classes_.shape == (2,))
    ):
        raise ValueError("its coefficients or classes are incomplete")
