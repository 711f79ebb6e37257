"""Cluster-structured transfer learning for lasso GLMs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from transglmc import _moved  # noqa: F401

if TYPE_CHECKING:
    from transglmc._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Load the package when it is first used, so that the command's ``--help`` need not wait."""
    if name == "__version__":
        return import_module("importlib.metadata").version("transglmc")
    if name == "__all__" or not name.startswith("_"):
        public = import_module("transglmc._public")
        globals().update({key: getattr(public, key) for key in ["__all__", *public.__all__]})
    if name not in globals():
        raise AttributeError(f"module 'transglmc' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
