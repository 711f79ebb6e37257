"""A digest of what a piece of work depends on, the same in every process.

A hash of the pickle will not do: it changes with cached flags, memory layout and string interning,
so a restarted study would not find its own checkpoints.
"""

import hashlib
import pickle
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from transglmc._moved import MOVED

_RELEASED_AS = {new: old for old, new in MOVED.items()}


def fingerprint(value: Any, home: str = "__main__") -> str:
    """Return 20 hexadecimal digits that change when the contents of `value` do.

    A function of the module `home` counts by its code, and any other by its name.
    """
    digest = hashlib.sha256()
    for piece in _pieces(value, (), home):
        digest.update(b"%d:" % len(piece))
        digest.update(piece)
    return digest.hexdigest()[:20]


def _pieces(value: Any, parents: tuple[int, ...], home: str) -> Iterator[Any]:
    if value is None or isinstance(value, str | int | float | bytes | PurePath):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ravel(value).view(np.uint8)
    elif id(value) in parents:
        yield b"cycle"
    else:
        yield b"("
        for part in _parts(value, home):
            yield from _pieces(part, (*parents, id(value)), home)
        yield b")"


def _parts(value: Any, home: str) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return ["mapping", *value.items()]
    if isinstance(value, set | frozenset):
        return ["set", *sorted(map(fingerprint, value))]
    if isinstance(value, np.ndarray):
        return [value.shape, repr(value.tolist())]
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        labels = value.columns.tolist() if value.ndim == 2 else value.name
        return [labels, pd.util.hash_pandas_object(value).to_numpy()]
    if sparse.issparse(value):
        rows = value.tocsr(copy=True)
        rows.sum_duplicates()
        return [rows.shape, rows.indptr, rows.indices, rows.data]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return [_RELEASED_AS.get(value.__module__, value.__module__), value.__qualname__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _function_parts(value, home)
    try:
        recipe = value.__reduce_ex__(4)
    except TypeError:  # a ufunc, which pickle finds by name; anything else fails again, clearly
        recipe = pickle.dumps(value, 4)
    if not isinstance(recipe, tuple):
        return [recipe]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _function_parts(function: FunctionType, home: str) -> list[Any]:
    module = "__main__" if function.__module__ == home else function.__module__
    parts: list[Any] = [_RELEASED_AS.get(module, module), function.__qualname__]
    if module == "__main__" or "<" in function.__qualname__:
        parts += [function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]]
    if module == "__main__":  # a notebook's function may read the parameters cell
        names = sorted(_names(function.__code__) & function.__globals__.keys())
        parts += [function.__globals__[name] for name in names]
    return [*parts, function.__defaults__, function.__kwdefaults__]


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
