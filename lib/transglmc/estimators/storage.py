"""Arguments and learned values as strict JSON, and back with their types.

Text, whole numbers, finite floats, lists and None are stored as they are. Anything else becomes an
object whose ``type`` is one of a fixed few: no name in a file is ever imported or called.
"""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

_CONTAINERS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_BITS = {
    kind.__name__: kind
    for kind in (
        np.random.MT19937,
        np.random.PCG64,
        np.random.PCG64DXSM,
        np.random.Philox,
        np.random.SFC64,
    )
}
_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|object|str")


def encode(value: Any) -> Any:
    """Return ``value`` as data that ``json.dumps`` writes without NaN or infinity."""
    match value:
        case np.ndarray() | np.generic():
            dtype = "str" if value.dtype.kind == "U" else value.dtype.name
            if _DTYPE.fullmatch(dtype):
                return {"type": "array", "dtype": dtype, "values": encode(value.tolist())}
        case float() if not math.isfinite(value):
            return {"type": "float", "value": str(value)}
        case None | str() | int() | float():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple() | set() | frozenset():
            kind = next(name for name, kind in _CONTAINERS.items() if isinstance(value, kind))
            return {"type": kind, "values": encode(list(value))}
        case range():
            return {"type": "range", "values": [value.start, value.stop, value.step]}
        case dict():
            return {"type": "dict", "keys": encode([*value]), "values": encode([*value.values()])}
        case pd.Index():
            labels = range(len(value)) if value.identical(pd.RangeIndex(len(value))) else [*value]
            kind = "object_index" if value.dtype == object and value.nlevels == 1 else "index"
            return {"type": kind, "names": encode([*value.names]), "values": encode(labels)}
        case pd.Series():
            parts = {"name": value.name, "index": value.index, "values": value.to_numpy()}
            return {"type": "series"} | {name: encode(part) for name, part in parts.items()}
        case pd.DataFrame():
            columns = [column.to_numpy() for _, column in value.items()]
            parts = {"index": value.index, "columns": value.columns, "values": columns}
            return {"type": "table"} | {name: encode(part) for name, part in parts.items()}
        case np.random.Generator():
            return {"type": "generator", "state": encode(value.bit_generator.state)}
        case np.random.RandomState():
            return {"type": "random_state", "state": encode(value.get_state(legacy=False))}
    raise ValueError(f"A saved model holds text, numbers and collections of them, not {value!r}.")


def decode(stored: Any) -> Any:
    """Undo `encode`."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    part = {name: decode(item) for name, item in stored.items()}
    match part["type"]:
        case "array" if _DTYPE.fullmatch(part["dtype"]):
            return np.array(part["values"], dtype=part["dtype"])[()]
        case "float":
            return float(part["value"])
        case kind if kind in _CONTAINERS:
            return _CONTAINERS[kind](part["values"])
        case "range":
            return range(*part["values"])
        case "dict":
            return dict(zip(part["keys"], part["values"], strict=True))
        case "index":
            return pd.Index(part["values"]).set_names(part["names"])
        case "object_index":  # pandas would infer a narrower type from the labels
            return pd.Index(part["values"], dtype=object, tupleize_cols=False).set_names(
                part["names"]
            )
        case "series":
            return pd.Series(part["values"], part["index"], name=part["name"])
        case "table":
            table = pd.DataFrame(dict(enumerate(part["values"])))
            return table.set_axis(part["index"]).set_axis(part["columns"], axis=1)
        case "generator":
            bits = _BITS[part["state"]["bit_generator"]]()
            bits.state = part["state"]
            return np.random.Generator(bits)
        case "random_state":
            generator = np.random.RandomState(_BITS[part["state"]["bit_generator"]]())
            generator.set_state(part["state"])
            return generator
    raise ValueError(f"unknown kind of value {part['type']!r}")
