"""From a query's MuData to evidence, through nothing but what the reference stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..checks.batches import unmatched_in_query
from ..checks.findings import Review, Table
from ..checks.names import other_modalities
from ..core.data.chunks import as_chunks
from ..core.data.modality import Modality
from ..core.fitted import Model
from ..core.mixture.evidence import Sample
from ..core.projection import MIN_NEW_BATCH, project
from ..core.whitened import Whitened
from ..io.container import Source, cell_priorities, has_matrix, per_modality, read_source, require_mudata, var_of
from ..io.names import examples, names
from ..io.transaction import check_copy
from ..runtime.errors import InputError, either
from ..runtime.log import logger, warn
from ..runtime.threads import announce
from ..storage.abilities import drawn_cells
from ..storage.decisions import effect_sizes
from ..storage.entry import stored_entry
from ..storage.reference import Reference
from ..storage.slots import check_key, training_sample
from .fitting import check_sample
from .preparing import prepare_query
from .terms import column_names, query_design


@dataclass(frozen=True)
class Query:
    """New cells' evidence, and by modality their values, the share of the model's features that they have, and
    the query's own name for it.
    """

    sample: Sample
    whitened: dict[str, Whitened]
    overlap: dict[str, float]
    has_new_batches: bool
    findings: Table
    held_as: dict[str, str]


def _present(query: MuData, reference: Reference, review: Review) -> dict[str, str]:
    """The model's modalities that the query has, with its own names for them."""
    model = reference.model
    readable = model.described_loadings if model.is_published else model.modalities  # Its tags have no names.
    held = {name: name for name in readable if name in query.mod and query.mod[name].n_obs}
    unknown = [name for name in query.mod if name not in model.spectra and has_matrix(query.mod[name])]
    if absent := [name for name in readable if name not in held]:
        usable = [name for name in unknown if isinstance(query.mod[name], AnnData) and query.mod[name].n_obs]
        sources = [Source(name, as_chunks(np.zeros((1, 1))), var_of(query.mod[name]), np.zeros(0)) for name in usable]
        for finding in other_modalities(reference.recipes, absent, sources):
            held = review.treat(finding, held)
    if not held:
        naming = either(python="build the query as in `MuData({{{!r}: adata}})`", shell="name a file as in {}=PATH")
        raise InputError(
            f"The query's modalities {list(query.mod)} include none of the reference's {list(model.modalities)}, or "
            f"have no cells. They are matched by name, or by features where that is clear: {naming.format(absent[0])}."
        )
    if unknown := [name for name in unknown if name not in held.values()]:
        notify = warn if len(held) < len(model.modalities) else logger.info
        notify(
            f"The query's modalities {unknown} are not among the reference's {list(model.modalities)}, and are ignored."
        )
    if absent := [name for name in readable if name not in held]:
        logger.info(
            f"{', '.join(absent)}: not in the query; inferred from the modalities of the same fusion cluster, if any"
        )
    return {name: held[name] for name in readable if name in held}


def _source(query: MuData, reference: Reference, name: str, held_as: str, layer: str | None) -> Source:
    if layer == "auto":
        layer = reference.parameters["layer"][name]
        # Counts are recognised as such, so they may stand in `X` instead of the reference's layer.
        if reference.recipes[name].values == "counts" and layer not in query.mod[held_as].layers:
            layer = None
    return replace(read_source(query, held_as, layer), name=name)


def _new_batches(model: Model, modalities: dict[str, Modality], labels: list[str]) -> ndarray:
    """The terms whose effects are to be estimated. A batch is new to a modality that it lacked in the reference."""
    sizes = np.zeros(len(labels), int)
    for name, modality in modalities.items():
        counts = np.bincount(modality.design.batches[:, modality.row_precision > 0].ravel(), minlength=len(labels))
        counts[np.flatnonzero(model.modalities[name].effects.is_known)] = 0
        sizes = np.maximum(sizes, counts)
    if len(small := names(labels)[(sizes > 0) & (sizes < MIN_NEW_BATCH)]):
        warn(f"New batches with under {MIN_NEW_BATCH} cells ({examples(small)}) are mapped without batch correction.")
    return np.flatnonzero(sizes >= MIN_NEW_BATCH)


def read_query(
    query: MuData,
    reference: Reference,
    *,
    repair: bool,
    layer: Any = "auto",
    batch_key: Any = None,
    is_batch: bool = False,
) -> Query:
    model, present = reference.model, _present(query, reference, review := Review(repair))
    layers = per_modality(layer, "layer", query, list(present.values()), "auto")
    design, labels = query_design(query, reference.terms, batch_key, is_batch=is_batch)
    announce("projecting")
    modalities, features, overlap = {}, {}, {}
    for name, held_as in present.items():
        source, recipe = _source(query, reference, name, held_as, layers[held_as]), reference.recipes[name]
        modalities[name], features[name] = prepare_query(source, recipe, model, design[source.cells], labels, review)
        count, overlap[name] = len(features[name]), len(features[name]) / len(recipe.used)
        logger.info(f"{name}: the query has {count} of the model's {len(recipe.used)} features ({overlap[name]:.0%})")
    new = _new_batches(model, modalities, labels)
    priorities = cell_priorities(query, reference.parameters["rng"]) if len(new) else np.zeros(query.n_obs)
    if len(new) and model.kept is None:
        model = replace(model, kept=drawn_cells(model))
    found = project(model, modalities, features, design, new, priorities)
    if len(matched := np.setdiff1d(new, found.unmatched)):
        logger.info(f"new batches: {effect_sizes(names(labels)[matched], found.sizes[matched])}")
    review.note(unmatched_in_query(names(labels)[found.unmatched]))
    check_sample(found.sample)
    return Query(found.sample, found.whitened, overlap, len(new) > 0, review.table(), present)


def query_options(query: MuData, key: str) -> dict[str, Any]:
    """The `layer`, `batch_key` and `repair` that this query was last projected with; or integrated, for `repair`."""
    entry = stored_entry(query, key) or {}
    record = entry.get("projection", {})
    layers = {name: layer or None for name, layer in record.get("layer", {}).items() if name in query.mod}
    repair = bool(record.get("repair", entry.get("params", {}).get("repair", True)))
    return {"layer": layers, "batch_key": record.get("batch_key"), "repair": repair}


def sample_of(query: MuData, holder: MuData, reference: Reference, key: str) -> Sample:
    """The reference's own cells keep their Onsager-corrected evidence. Any others are read afresh."""
    sample = training_sample(holder, reference, key) if query is holder else None
    return sample or read_query(query, reference, **query_options(query, key)).sample


def check_query(query: MuData, reference: Reference, key: str, copy: bool) -> None:
    check_key(require_mudata(query, "query"), key)
    check_copy(query, copy)
    entry = stored_entry(query, key)
    if not copy and entry is not None and "model" in entry and entry["model_id"] != reference.model_id:
        advice = either(python=" `copy=True` would keep it.", shell="")
        warn(f"The query's own integration under {key!r} is replaced by its projection.{advice}")


def map_query(query: MuData, reference: Reference, options: dict[str, Any]) -> tuple[Query, dict[str, Any]]:
    """The query's evidence, and the record that lets `predict` and `impute` read the query in the same way."""
    found = read_query(query, reference, **options)
    layer = options["layer"]
    layers = layer if isinstance(layer, Mapping) else dict.fromkeys(found.held_as.values(), layer)
    record = {"overlap": found.overlap, "layer": {name: given or "" for name, given in layers.items()}}
    record |= {"repair": options["repair"], "findings": found.findings}
    if renamed := {name: held for name, held in found.held_as.items() if held != name}:
        record["held_as"] = renamed
    keys = column_names("batch_key", options["batch_key"])
    return found, record | ({} if not keys else {"batch_key": keys[0] if len(keys) == 1 else names(keys)})
