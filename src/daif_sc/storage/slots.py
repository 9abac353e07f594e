"""The slots that `integrate` and `project` write, and the training evidence that they keep for predictors."""

from __future__ import annotations

import copy
import json
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..checks.findings import Table
from ..core.mixture.evidence import Evidence, Sample
from ..io.container import assemble, cell_positions
from ..io.names import names
from ..runtime.errors import InputError
from .decisions import decisions
from .entry import any_entry, set_entry, stored_entry
from .predictions import drop_prediction
from .predictors import Trained
from .programs import write_programs
from .reference import Reference
from .schema import encode


@dataclass(frozen=True)
class Placed:
    """By modality, the posterior `means` and `sds` of its factors in its own rows; the joint embedding; and the
    `activities` of the reference's programs, if it has any. If modalities were tied, how well each cell is `matched`.
    """

    means: dict[str, ndarray]
    sds: dict[str, ndarray]
    joint: ndarray
    joint_sd: ndarray
    activities: ndarray
    matched: ndarray | None


def check_key(mdata: MuData, key: str) -> None:
    if key in mdata.uns and stored_entry(mdata, key) is None:
        raise InputError(f"uns[{key!r}] holds something that daif_sc did not write. Choose another key, or remove it.")
    taken = [f"X_{key}" in holder.obsm and f"X_{key}_sd" not in holder.obsm for holder in (mdata, *mdata.mod.values())]
    if any(taken) and key not in mdata.uns and key != "daif":
        raise InputError(f"obsm['X_{key}'] holds an embedding that daif_sc did not write. Choose another key.")


def _drop_derived(mdata: MuData, key: str) -> None:
    """Remove what rests on the present embedding, so that none of it passes for the next one's."""
    entry = stored_entry(mdata, key) or {}
    for record in entry.get("predictions", {}).values():
        drop_prediction(mdata, record)
    weighted = [*entry.get("modalities", ()), *entry.get("left_out", ())]
    suffixes = ["novelty", "is_novel", *(f"weight_{name}" for name in weighted)] if entry else []
    for column in mdata.obs.columns.intersection([f"{key}_{suffix}" for suffix in suffixes]):
        del mdata.obs[column]
    derived = re.compile(rf"X_{re.escape(key)}_umap(_cluster\d+)?(_reference)?|{re.escape(key)}_(evidence|checksum)")
    for holder in mdata, *mdata.mod.values():
        for slot in [slot for slot in holder.obsm if derived.fullmatch(slot)]:
            del holder.obsm[slot]


def _drop_results(mdata: MuData, key: str) -> None:
    """Remove all that an earlier model wrote under this key."""
    _drop_derived(mdata, key)
    if (stored_entry(mdata, key) or {}).get("is_tied") and f"{key}_matched" in mdata.obs:
        del mdata.obs[f"{key}_matched"]
    for holder in mdata, *mdata.mod.values():
        for slot, prefixed in (holder.obsm, [f"X_{key}", f"X_{key}_sd"]), (holder.varm, [f"{key}_loadings"]):
            for name in slot.keys() & {*prefixed, f"{key}_programs"}:
                del slot[name]


def _write_embeddings(mdata: MuData, placed: Placed, held_as: dict[str, str], key: str) -> None:
    results = *placed.means.values(), *placed.sds.values(), placed.joint, placed.joint_sd
    if not all(np.isfinite(values.sum(dtype=float)) for values in results):
        raise FloatingPointError("The embedding is not finite, so nothing is written.")
    for name, mean in placed.means.items():
        obsm = mdata.mod[held_as.get(name, name)].obsm
        obsm[f"X_{key}"], obsm[f"X_{key}_sd"] = mean, placed.sds[name]
    mdata.obsm[f"X_{key}"], mdata.obsm[f"X_{key}_sd"] = placed.joint, placed.joint_sd
    if placed.matched is not None:
        mdata.obs[f"{key}_matched"] = placed.matched


def _header(reference: Reference) -> dict[str, Any]:
    """What a reference and its queries both hold."""
    model = reference.model
    return {
        "model_id": reference.model_id,
        "modalities": names(list(model.modalities)),
        "clusters": model.clusters,
        "is_tied": bool(model.ties),
        "ranks": {name: fitted.rank for name, fitted in model.modalities.items()},
        "factor_modality": names([name for name, fitted in model.modalities.items() for _ in range(fitted.rank)]),
        "factor_cluster": np.repeat(model.fusion.labels, [fitted.rank for fitted in model.modalities.values()]),
        "factor_weight": np.concatenate([fitted.weights for fitted in model.modalities.values()], dtype=np.float32),
        "factor_is_technical": np.concatenate([fitted.is_technical for fitted in model.modalities.values()]),
    }


def _tag(reference: Reference) -> int:
    """As much of the model's ID as a float32 holds exactly."""
    return int(reference.model_id[:6], 16)


def _readable(value: Any) -> Any:
    """An argument without None and without nested lists."""
    if isinstance(value, dict):
        return {name: _readable(item) for name, item in value.items() if item is not None}
    if isinstance(value, list):
        return names(value) if isinstance(value[0], str) else json.dumps(value)
    return value


def stored_evidence(reference: Reference, sample: Sample) -> tuple[Sample, dict[str, ndarray]]:
    """The evidence as it is kept by modality, and before that the sample as a view of it, which saves a copy.

    In obsm, it follows the cells through any subsetting. Two more columns pick the precision, and name the model,
    because concatenation can bring in cells of another.
    """
    stored = {
        name: np.hstack([part.b, part.codes, np.full((len(part), 1), _tag(reference))], dtype=np.float32)
        for name, part in sample.evidence.items()
    }
    views = {name: replace(part, b=stored[name][:, :-2]) for name, part in sample.evidence.items()}
    return replace(sample, evidence=views), stored


def _write_loadings(mdata: MuData, reference: Reference, key: str) -> None:
    for name, fitted in reference.model.modalities.items():
        loadings = np.zeros((mdata.mod[name].n_vars, fitted.rank), np.float32)
        loadings[reference.recipes[name].used] = fitted.loadings / fitted.loading_scale
        mdata.mod[name].varm[f"{key}_loadings"] = loadings


def _about(reference: Reference) -> dict[str, Any]:
    """The model, and what is meant to be read of it."""
    model = reference.model
    return _header(reference) | {
        "affinity": model.fusion.affinity,
        "p_values": model.fusion.p_values,
        "linkage": model.fusion.linkage,
        "left_out": names([name for name in model.spectra if name not in model.modalities]),
        "spectra": {name: encode(spectrum) for name, spectrum in model.spectra.items()},
        "history": encode(model.histories),
        "params": _readable(reference.parameters),
        "decisions": names(decisions(reference)),
        "model": encode(reference),
    }


def write_integration(
    mdata: MuData,
    reference: Reference,
    sample: Sample,
    evidence: dict[str, ndarray],
    placed: Placed,
    findings: Table,
    mixing: pd.DataFrame | None,
    key: str,
) -> None:
    _drop_results(mdata, key)
    _write_embeddings(mdata, placed, {}, key)
    _write_loadings(mdata, reference, key)
    for name in reference.model.modalities:
        mdata.mod[name].obsm[f"{key}_evidence"] = evidence[name]
    for name, checksums in (sample.checksums or {}).items():
        mdata.mod[name].obsm[f"{key}_checksum"] = checksums[:, None]
    precisions = {name: part.precisions[0] for name, part in sample.evidence.items()}
    left = {} if mixing is None else {"batch_mixing": mixing, "decisions": names(decisions(reference, mixing))}
    set_entry(mdata, key, _about(reference) | {"findings": findings, "precisions": precisions} | left)


def model_container(reference: Reference, predictors: dict[str, Trained], key: str) -> MuData:
    """A MuData without cells. It is built from these objects alone, so nothing else of the user's can get in."""
    features = {
        name: pd.DataFrame(index=pd.Index(recipe.features, dtype=object)) for name, recipe in reference.recipes.items()
    }
    with warnings.catch_warnings(action="ignore"):  # Of feature names that are not unique, as they were before.
        mdata = assemble({name: AnnData(np.zeros((0, len(var)), "f"), var=var) for name, var in features.items()})
    _write_loadings(mdata, reference, key)
    stored = {name: encode(trained) for name, trained in predictors.items()}
    set_entry(mdata, key, copy.deepcopy(_about(reference) | ({"predictors": stored} if stored else {})))
    if (programs := copy.deepcopy(reference.programs)) is not None:
        write_programs(mdata, replace(reference, programs=programs), np.zeros((0, len(programs.names)), "f"), key)
    return mdata


def write_projection(query: MuData, reference: Reference, placed: Placed, record: dict[str, Any], key: str) -> None:
    """A query that is a subset of its reference keeps the model that it carries."""
    entry = stored_entry(query, key)
    if entry is None or entry["model_id"] != reference.model_id:
        _drop_results(query, key)
        entry = _header(reference)
    before = query.obsm.get(f"X_{key}")
    _write_embeddings(query, placed, record.get("held_as", {}), key)
    if before is not None and not np.array_equal(before, query.obsm[f"X_{key}"]):
        _drop_derived(query, key)
        entry = {**entry, "predictions": {}}
        if reference.programs is None and f"{key}_programs" in query.obsm:
            del query.obsm[f"{key}_programs"]
    set_entry(query, key, {**entry, "projection": record})
    write_programs(query, reference, placed.activities, key)


def write_novelty(mdata: MuData, scores: ndarray, key: str) -> None:
    mdata.obs[f"{key}_novelty"], mdata.obs[f"{key}_is_novel"] = scores, scores > 1


def training_sample(mdata: MuData, reference: Reference, key: str) -> Sample | None:
    """The Onsager-corrected evidence of the reference's own cells, or None unless all of them have it."""
    evidence, cells, checksums = {}, {}, {}
    for name in reference.model.modalities:
        if name not in mdata.mod:
            continue
        stored = mdata.mod[name].obsm.get(f"{key}_evidence")
        if stored is None or not np.all((stored := np.asarray(stored))[:, -1] == _tag(reference)):
            return None
        precisions = np.asarray(any_entry(mdata, key)["precisions"][name])
        evidence[name] = Evidence(stored[:, :-2], (precisions,), stored[:, -2:-1].astype(int))
        cells[name] = cell_positions(mdata, name)
        if (sums := mdata.mod[name].obsm.get(f"{key}_checksum")) is not None:
            checksums[name] = np.asarray(sums)[:, 0]
    return Sample(evidence, cells, mdata.n_obs, checksums) if evidence else None
