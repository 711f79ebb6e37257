"""The scikit-learn steps that a saved pipeline may have before its estimator, as plain values."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

FRONT_STEPS = {kind.__name__: kind for kind in (SimpleImputer, StandardScaler)}


def learned_by(step: Any) -> dict[str, Any]:
    """Return the public attributes that a fit has set."""
    return {k: v for k, v in vars(step).items() if k.endswith("_") and not k.startswith("_")}


def describe_step(step: Any) -> dict[str, Any]:
    """Return what `rebuild_step` needs. Private attributes change with scikit-learn's version."""
    learned = learned_by(step)
    if learned.get("indicator_"):
        learned["indicator_"] = step.indicator_.features_
    output = getattr(step, "_sklearn_output_config", {}).get("transform")
    return {"kind": type(step).__name__, "arguments": step.get_params(), "output": output} | learned


def rebuild_step(kind: str, arguments: dict[str, Any], output: str | None, **learned: Any) -> Any:
    """Undo `describe_step`."""
    step = FRONT_STEPS[kind](**arguments).set_output(transform=output)
    if isinstance(step, StandardScaler):
        vars(step).update(learned_by(SimpleNamespace(**learned)))
        return step
    # An imputer learns the same again from two rows of its fills, with a gap in the marked columns.
    rows = np.tile(learned["statistics_"], (2, 1))
    rows[pd.isna(rows)] = step.missing_values
    if step.add_indicator:
        rows[1, learned["indicator_"]] = step.missing_values
    return step.fit(pd.DataFrame(rows, columns=learned.get("feature_names_in_")))
