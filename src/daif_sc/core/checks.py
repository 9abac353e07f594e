"""What a fit refuses or warns about, once it has seen the data."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy import ndarray

from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from .data.modality import Options
from .fusion.clustering import MIN_SHARED_CELLS
from .mixture.prior import NPMLE_MAX_DIM
from .spectral.estimate import Estimate

# Dependence can be tested on fewer shared cells than this, but a joint prior learnt from them is rough.
FEW_SHARED_CELLS = 30


def check_overlap(rows: dict[str, ndarray]) -> None:
    """`rows` holds each cell's row in each modality, or -1."""
    shared = {pair: int(np.sum((rows[pair[0]] >= 0) & (rows[pair[1]] >= 0))) for pair in combinations(rows, 2)}
    if shared and not any(shared.values()):
        raise InputError(
            f"The modalities {list(rows)} share no cells, so nothing relates them. Cells are matched by `obs_names`: "
            f"check for prefixes or suffixes that differ, or name one modality in {spell('modalities')}."
        )
    for (first, second), count in shared.items():
        smaller = min(np.sum(rows[first] >= 0), np.sum(rows[second] >= 0))
        if count and smaller < FEW_SHARED_CELLS and len(rows) > 2:
            continue  # So small a modality shares few cells with some of the others, with no fault in their names.
        if count < MIN_SHARED_CELLS:
            warn(
                f"Modalities {first!r} and {second!r} share only {count} cells, too few to relate them directly "
                f"(at least {MIN_SHARED_CELLS} are needed). Check their `obs_names`, or add paired cells."
            )
        elif count < min(FEW_SHARED_CELLS, smaller / 2):
            warn(f"Modalities {first!r} and {second!r} share only {count} cells: too few to relate them reliably.")


def with_factors(estimates: dict[str, Estimate], options: dict[str, Options]) -> dict[str, Estimate]:
    """The modalities that have factors."""
    kept = {name: found for name, found in estimates.items() if found.rank}
    if not kept:
        raise InputError(
            f"No component of {list(estimates)} stands clear of the noise, so there is nothing to integrate. "
            f"Check the data and its normalisation; {spell('low_dim', True)} keeps a small panel whatever its spectrum."
        )
    for name, found in estimates.items():
        asked = options[name].rank
        if not found.rank:
            warn(f"Modality {name!r} has no component clear of the noise, and is left out.")
        elif asked is not None and found.rank < asked:
            warn(
                f"Modality {name!r}: rank {asked} was asked for, but only {found.rank} components are above the noise."
            )
    return kept


def check_prior_size(kind: str, ranks: dict[str, int]) -> None:
    if kind == "npmle" and sum(ranks.values()) > NPMLE_MAX_DIM:
        raise InputError(
            f"{spell('prior', 'npmle')} is limited to {NPMLE_MAX_DIM} dimensions in a fusion cluster, but the ranks "
            f"{ranks} give {sum(ranks.values())}. Lower {spell('rank')}, or use {spell('prior', 'auto')}.",
            "prior",
        )
