"""What a fit refuses or warns about, once it has seen the data."""

from __future__ import annotations

from ..runtime.errors import InputError, spell
from ..runtime.log import warn
from .data.modality import Options
from .mixture.prior import NPMLE_MAX_DIM
from .spectral.estimate import Estimate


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
