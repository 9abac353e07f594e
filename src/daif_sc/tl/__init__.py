"""Tools: integrate a reference, interpret it, compare donors, map new cells onto it, and predict."""

from ._associate import associate
from ._compare import compare, compare_features
from ._fit_predictor import fit_predictor
from ._impute import impute
from ._integrate import integrate
from ._links import links
from ._markers import markers
from ._modality_weights import modality_weights
from ._predict import predict
from ._programs import programs
from ._project import project
from ._variance_explained import variance_explained

__all__ = [
    "associate",
    "compare",
    "compare_features",
    "fit_predictor",
    "impute",
    "integrate",
    "links",
    "markers",
    "modality_weights",
    "predict",
    "programs",
    "project",
    "variance_explained",
]
