"""Data-adaptive integration of multimodal single-cell and bulk data."""

from __future__ import annotations

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING, Any

from .runtime.errors import InputError

if TYPE_CHECKING:
    from . import datasets, get, pl, pp, tl
    from ._estimators import DAIF, DAIFClassifier, DAIFCox, DAIFRegressor
    from ._read import read

__all__ = [
    "DAIF",
    "DAIFClassifier",
    "DAIFCox",
    "DAIFRegressor",
    "InputError",
    "datasets",
    "get",
    "pl",
    "pp",
    "read",
    "tl",
]
__version__ = _version("daif-sc")


def __getattr__(name: str) -> Any:
    # Imported on first use: numba, scanpy and scikit-learn take seconds to load.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "read":
        return _import_module("._read", __name__).read
    if name.islower():
        return _import_module(f".{name}", __name__)
    return getattr(_import_module("._estimators", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
