"""One small JSON file for each finished task, written atomically."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..tables.writing import write_atomically

VERSION = 1

Record = dict[str, Any]


def as_stored(value: Any) -> Any:
    """Return `value` as it would come back from a checkpoint, so fresh equals resumed."""
    return json.loads(json.dumps(value, default=_builtin))


def _builtin(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if value is pd.NA:
        return None
    raise ValueError(f"A checkpoint holds numbers, text and lists of them, not {value!r}.")


def task_key(task: Record) -> str:
    """Name a task after its contents, whatever the order of its fields."""
    return hashlib.sha256(json.dumps(task, sort_keys=True).encode()).hexdigest()[:20]


def save(folder: Path, task: Record, records: list[Record]) -> None:
    """Write a task's records; a reader sees the whole file or none of it."""
    content = json.dumps({"version": VERSION, "task": task, "records": records})
    write_atomically(folder / f"{task_key(task)}.json", content.encode())


def load(folder: Path, task: Record) -> list[Record] | None:
    """Return a task's records, or None if it has still to be done."""
    path = folder / f"{task_key(task)}.json"
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_bytes())
        version = stored["version"]
        if version == VERSION and task_key(stored["task"]) == path.stem:
            return list(stored["records"])
    except (ValueError, KeyError, TypeError):
        version = VERSION
    if version != VERSION:
        raise ValueError(
            f"{path} is a checkpoint of version {version}, and this transglmc reads version "
            f"{VERSION}. Upgrade transglmc, or choose another folder."
        )
    warnings.warn(f"Checkpoint {path} is damaged, so its task runs again.", stacklevel=3)
    return None
