"""The stored form of a model: nested dicts of arrays, numbers and strings, which `.h5mu` keeps as they are.

`KEYS` is the format. A field can be renamed freely as long as its key here stays. A change of the keys, or of what
they mean, needs a step in `migrations`.
"""

from __future__ import annotations

from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from ..assays.recipes import Recipe
from ..assays.scale import Scale
from ..core.amp import History
from ..core.batch.shifts import StateShifts
from ..core.data.modality import BatchEffects, CellNoise, FittedModality, Spectrum
from ..core.embedding import Placement
from ..core.fitted import Model
from ..core.fusion.clustering import Fusion
from ..core.mixture.evidence import Evidence, Sample
from ..core.mixture.posterior import Mixture
from ..core.pairing.ties import Tie
from ..interpretation.programs import Rotation
from ..io.names import names
from .predictors import PREDICTOR_KEYS
from .reference import Pairs, Programs, Reference, Terms

# Each class's stored keys. `key:field` stands for a key that is not spelt like its field.
MODEL_KEYS: dict[type, str] = {
    Reference: "recipes terms model arguments model_id programs pairs",
    Pairs: "modalities places distances",
    Tie: "sides paired centre mixing radius agreement p_value n_bridging is_supported",
    Programs: "rotation names kinds shares reproducibility is_reproducible",
    Rotation: "centre mixing weights",
    Terms: "batches covariates centres spreads",
    Recipe: (
        "assay values features used shares depth zero_is_empty ids detected scale weighs_by_depth support symbols"
    ),
    Scale: "log_base total means",
    Model: (
        "views:modalities spectra fusion priors histories placements kept state_shifts usual_shift spread ties "
        "gaussians"
    ),
    Sample: "evidence cells n_cells checksums",
    Evidence: "b precisions codes weight",
    StateShifts: "term columns centres sizes radius shifts",
    Placement: "knots heights mixing radius variance",
    FittedModality: (
        "mean scale loadings unit:loading_scale strength weights effects is_low_dim is_tag n_borrowed cell_noise "
        "technical"
    ),
    CellNoise: "features prior_features",
    BatchEffects: "rates shifts noise is_known sizes",
    Spectrum: "singular edge clear",
    Fusion: "affinity p_values shared linkage labels",
    Mixture: "weights means covariances presence",
    History: "mean_square change stop",
}
KEYS = {
    kind: {word.split(":")[0]: word.split(":")[-1] for word in words.split()}
    for kind, words in (MODEL_KEYS | PREDICTOR_KEYS).items()
}


def encode(value: Any) -> Any:
    if type(value) in KEYS:
        fields = {key: getattr(value, field) for key, field in KEYS[type(value)].items()}
        return {key: encode(item) for key, item in fields.items() if item is not None}
    if isinstance(value, dict):
        # HDF5 neither keeps the order of keys nor allows every name as one.
        return {"names": names(list(value)), "values": encode(tuple(value.values()))}
    if isinstance(value, tuple):
        return {str(i): encode(item) for i, item in enumerate(value)}
    return value


def decode(kind: Any, stored: Any) -> Any:
    if get_origin(kind) is UnionType:
        return None if stored is None else decode(next(k for k in get_args(kind) if k is not NoneType), stored)
    if stored is None:
        raise KeyError(kind)
    if kind in KEYS:
        hints = get_type_hints(kind)
        return kind(**{field: decode(hints[field], stored.get(key)) for key, field in KEYS[kind].items()})
    if get_origin(kind) is dict:
        values = [decode(get_args(kind)[1], stored["values"][str(i)]) for i in range(len(stored["names"]))]
        return dict(zip(names(stored["names"]), values, strict=True))
    if get_origin(kind) is tuple:
        return tuple(decode(get_args(kind)[0], stored[str(i)]) for i in range(len(stored)))
    if kind is np.ndarray:
        array = np.asarray(stored)
        return names(array) if array.dtype.kind in "OUT" else array
    return kind(stored)
