"""Tools: integrate a reference, interpret it, compare donors, map new cells onto it, and predict."""

from ._associate import associate
from ._compare import compare
from ._fit_predictor import fit_predictor
from ._impute import impute
from ._integrate import integrate
from ._links import links
from ._modality_weights import modality_weights
from ._predict import predict
from ._project import project
from ._variance_explained import variance_explained

__all__ = [
    "associate",
    "compare",
    "fit_predictor",
    "impute",
    "integrate",
    "links",
    "modality_weights",
    "predict",
    "project",
    "variance_explained",
]
