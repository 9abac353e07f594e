"""What the tools that interpret an integration read from a MuData: its factors, and the evidence of its cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..core.mixture.evidence import Sample
from ..io.container import cell_positions, require_mudata
from ..io.names import names
from ..reference.mapping import sample_of
from ..runtime.errors import InputError, InputTypeError
from ..storage.entry import any_entry, held_name, load_reference
from ..storage.reference import Programs, Reference


def own_cells(mdata: MuData, key: str) -> tuple[Reference, Sample]:
    """A reference, and the evidence of the cells that it has now."""
    reference = load_reference(require_mudata(mdata), key)
    if not mdata.n_obs:
        raise InputError("The MuData has no cells.")
    return reference, sample_of(mdata, mdata, reference, key)


def factor_names(modality: str, rank: int) -> list[str]:
    return [f"{modality}_{index}" for index in range(rank)]


def technical_factors(entry: Mapping[str, Any]) -> list[str]:
    """The names of those that mostly follow depth or background. Formats before 3 know of none."""
    known = [factor for name in names(entry["modalities"]) for factor in factor_names(name, int(entry["ranks"][name]))]
    return [known[index] for index in np.flatnonzero(entry.get("factor_is_technical", ()))]


def marked(entry: Mapping[str, Any], factor: str) -> str:
    """A factor's name as a plot or a report gives it."""
    return f"{factor} (technical)" if factor in technical_factors(entry) else factor


def feature_names(reference: Reference, modality: str) -> ndarray:
    """Those of the rows of the modality's loadings."""
    recipe = reference.recipes[modality]
    return recipe.features[recipe.used]


def modality_with_factors(entry: Mapping[str, Any], modality: Any, argument: str = "modality") -> str:
    known = list(names(entry["modalities"]))
    if not isinstance(modality, str):
        raise InputTypeError(f"`{argument}` must be one of the names {known}, not {type(modality).__name__}.", argument)
    if modality not in known:
        is_left_out = modality in list(entry.get("left_out", ()))
        cause = "was left out, as it has no factor clear of the noise" if is_left_out else "is not integrated"
        raise InputError(f"Modality {modality!r} {cause}. Choose from {known}.", argument)
    return modality


def locate_factor(entry: Mapping[str, Any], factor: Any, argument: str) -> tuple[str, int]:
    """The modality and the column that a name such as `"rna_0"` stands for."""
    known = {name: factor_names(name, int(entry["ranks"][name])) for name in names(entry["modalities"])}
    for modality, factors in known.items():
        if isinstance(factor, str) and factor in factors:
            return modality, factors.index(factor)
    ranges = ", ".join(" to ".join(dict.fromkeys([factors[0], factors[-1]])) for factors in known.values())
    raise InputError(f"`{argument}`: there is no factor {factor!r}. There are {ranges}.", argument)


def read_factors(mdata: MuData, key: str) -> dict[str, pd.DataFrame]:
    """By modality, the posterior means of all cells, with NaN for those that lack it."""
    entry, found = any_entry(require_mudata(mdata), key), {}
    for name in names(entry["modalities"]):
        rank = int(entry["ranks"][name])
        values = np.full((mdata.n_obs, rank), np.nan, np.float32)
        held_as = held_name(mdata, key, name)
        if held_as in mdata.mod and mdata.mod[held_as].n_obs:
            stored = mdata.mod[held_as].obsm.get(f"X_{key}")
            if stored is None or stored.shape[1:] != (rank,):
                raise InputError(
                    f"obsm['X_{key}'] of modality {name!r} has been removed or replaced. Run `tl.integrate` or "
                    "`tl.project` again."
                )
            values[cell_positions(mdata, held_as)] = np.asarray(stored)
        found[name] = pd.DataFrame(values, mdata.obs_names.copy(), factor_names(name, rank))
    return found


def _no_programs(key: str) -> InputError:
    return InputError(f"There are no programs under {key!r}. Run `tl.programs` on the reference, before `tl.project`.")


def program_table(mdata: MuData, key: str) -> pd.DataFrame:
    if (table := any_entry(require_mudata(mdata), key).get("programs")) is None:
        raise _no_programs(key)
    return table.copy()


def programs_of(mdata: MuData, key: str) -> tuple[Reference, Programs]:
    if (reference := load_reference(require_mudata(mdata), key)).programs is None:
        raise _no_programs(key)
    return reference, reference.programs


def read_activities(mdata: MuData, key: str) -> pd.DataFrame:
    """Cells by programs."""
    programs, stored = program_table(mdata, key).index, mdata.obsm.get(f"{key}_programs")
    if stored is None or stored.shape[1:] != (len(programs),):
        raise InputError(
            f"obsm['{key}_programs'] has been removed or replaced. Run `tl.programs` or `tl.project` again."
        )
    return pd.DataFrame(np.array(stored), mdata.obs_names.copy(), programs.rename(None))
