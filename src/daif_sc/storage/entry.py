"""The one door to `uns[key]`. Whatever format a file has, all other code sees the present one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mudata import MuData

from ..runtime.errors import InputError, either, spell
from .migrations import FORMAT_VERSION, Stored, migrate
from .predictors import Trained
from .reference import Reference
from .schema import decode

T = TypeVar("T")


@contextmanager
def _intact(key: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, AttributeError, TypeError) as error:
        raise InputError(f"The model in uns[{key!r}] is incomplete or was edited. Run `integrate` again.") from error


def own_keys(mdata: MuData) -> list[str]:
    """The keys of `uns` that this package wrote."""
    return [key for key, entry in mdata.uns.items() if isinstance(entry, Mapping) and "format_version" in entry]


def stored_entry(mdata: MuData, key: str) -> Stored | None:
    """`uns[key]`, if this package wrote it."""
    if key not in own_keys(mdata):
        return None
    entry = mdata.uns[key]
    if (version := int(entry["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"uns[{key!r}] has format_version {version}, and this release of daif_sc reads up to {FORMAT_VERSION}. "
            "It was written by a newer release: upgrade daif_sc."
        )
    with _intact(key):
        return migrate(entry)


def any_entry(mdata: MuData, key: str) -> Stored:
    """`uns[key]` of a reference or of a projected query."""
    if (entry := stored_entry(mdata, key)) is not None:
        return entry
    others = own_keys(mdata)
    hint = f", or pass {spell('key')} with one of {others}" if others else ""
    call = either(python="daif_sc.tl.integrate", shell="daif-sc integrate")
    raise InputError(f"There is no model in uns[{key!r}]. Run `{call}` on the reference first{hint}.", "key")


def model_entry(mdata: MuData, key: str) -> Stored:
    """`uns[key]` of a MuData that went through `integrate`."""
    if "model" not in (entry := any_entry(mdata, key)):
        raise InputError(f"uns[{key!r}] is that of a projected query, which holds no model. Pass the reference.")
    return entry


def batch_keys(entry: Stored) -> list[str]:
    """The obs columns of the batches that a reference was integrated with, or that a query was projected with."""
    return [
        str(name) for part in ("params", "projection") for name in np.ravel(entry.get(part, {}).get("batch_key", []))
    ]


def held_name(mdata: MuData, key: str, modality: str) -> str:
    """A query's own name for one of the reference's modalities."""
    return any_entry(mdata, key).get("projection", {}).get("held_as", {}).get(modality, modality)


def stored_layer(mdata: MuData, entry: Stored, name: str) -> str | None:
    """The layer that a modality was read from, if it still has that."""
    layer = entry.get("projection", entry.get("params", {})).get("layer", {}).get(name)
    return layer if layer and name in mdata.mod and layer in mdata.mod[name].layers else None


def set_entry(mdata: MuData, key: str, entry: Stored) -> None:
    mdata.uns[key] = {**entry, "format_version": FORMAT_VERSION}


def update_entry(mdata: MuData, key: str, **parts: Any) -> None:
    """The entry is replaced and not changed in place, so that a failed call can put the old one back."""
    set_entry(mdata, key, {**any_entry(mdata, key), **parts})


def load(kind: type[T], stored: Any, key: str) -> T:
    with _intact(key):
        return decode(kind, stored)


def load_reference(mdata: MuData, key: str) -> Reference:
    return load(Reference, model_entry(mdata, key)["model"], key)


def predictor_names(mdata: MuData, key: str) -> list[str]:
    return list(model_entry(mdata, key).get("predictors", {}))


def load_predictor(mdata: MuData, key: str, name: str) -> Trained:
    if name not in (known := predictor_names(mdata, key)):
        raise InputError(f"There is no predictor {name!r}; there are {known}. Run `tl.fit_predictor` first.", "name")
    return load(Trained, model_entry(mdata, key)["predictors"][name], key)
