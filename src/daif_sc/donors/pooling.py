"""From cells to a MuData with a row for each donor."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..assays.detection import SUMS, declared_assay
from ..assays.features import MIN_CELLS
from ..io.columns import find_column, obs_keys
from ..io.container import ID_COLUMNS, assemble_many
from ..io.names import examples, names
from ..runtime.errors import InputError, spell
from ..runtime.labels import find_labels, label_codes
from ..runtime.log import logger, warn
from ..stats.groups import is_constant_within
from .columns import check_units, label_column
from .samples import Layer, Sets, Summed, summed_modalities

KEY, SHARES = "by_sample", "shares"


@dataclass(frozen=True)
class Pooling:
    """How cells were pooled, as `uns` keeps it. Of the assays, the `counts` were summed and the `others` averaged."""

    types: ndarray
    counts: ndarray
    others: ndarray
    min_cells: int

    @classmethod
    def of(cls, samples: MuData) -> Pooling:
        try:
            kept = samples.uns[KEY]
            return cls(names(kept["types"]), names(kept["counts"]), names(kept["others"]), int(kept["min_cells"]))
        except (KeyError, TypeError):
            raise InputError(f"`like` must be a result of `by_sample`, with its uns[{KEY!r}].", "like") from None


def _warn_of_means(mdata: MuData, summed: Summed) -> None:
    """Values that were counts once are easily taken for sums."""
    name, found = summed.source.name, summed.found
    text = f"Modality {name!r} holds no counts, so its cells are averaged and not summed."
    if not found.fractional or not (declared_assay(summed.source) or found.density < 0.5):
        logger.info(text)
        return
    layer = next((key for key in mdata.mod[name].layers if "count" in str(key).lower()), None)
    advice = spell("layer") if layer is None else spell("layer", layer, name)
    warn(f"{text} Tools that take counts, such as PyDESeq2, cannot use the result. Give raw counts with {advice}.")


def _modality(summed: Summed, kind: int, rows: ndarray, donors: ndarray, are_counts: bool) -> AnnData:
    n_cells, var = summed.n_cells[kind, rows], summed.source.var
    x = sp.csr_array(summed.sums.of(kind * len(donors) + rows, n_cells))
    var = var[var.columns.intersection(ID_COLUMNS)].copy()
    if are_counts:
        x.data = x.data.round()  # Tests of counts take only whole numbers.
        var["feature_types"] = pd.Categorical([SUMS] * len(var))
    else:
        x = sp.diags_array(1 / n_cells) @ x
    return AnnData(sp.csr_matrix(x), pd.DataFrame(index=pd.Index(donors[rows])), var)


def _in_order(sets: Sets, known: ndarray, by: str) -> Sets:
    """With the types of an earlier pooling."""
    places = find_labels(sets.types, known)
    if (places < 0).all():
        raise InputError(
            f"{by!r} has none of the types of `like`: {examples(sets.types)} against {examples(known)}. Label the new "
            "cells as the earlier ones were, for example with `tl.predict`.",
            "by",
        )
    if (places < 0).any():
        warn(f"The types {examples(sets.types[places < 0])} are not among those of `like`, and are left out.")
    kinds = np.r_[places, -1][sets.codes // sets.n_samples]
    return Sets(np.where(kinds < 0, -1, kinds * sets.n_samples + sets.codes % sets.n_samples), known, sets.sample_names)


def _constant_columns(mdata: MuData, donors: ndarray) -> dict[str, pd.Series]:
    """By name, the values of each donor's first cell. A modality's column has no prefix, unless another disagrees."""
    cells, found = np.flatnonzero(donors >= 0), {}
    for key in obs_keys(mdata):
        prefix, _, short = key.partition(":")
        for name in (short, key) if prefix in mdata.mod else (key,):
            with suppress(InputError, TypeError):  # Not all that obs can hold is a number or a label.
                if name not in found and (column := find_column(mdata, name)) is not None:
                    codes = pd.factorize(column.iloc[cells])[0]
                    known = cells[codes >= 0]
                    if len(known) and is_constant_within(codes[codes >= 0], donors[known]):
                        found[name] = column.iloc[known].groupby(donors[known]).first()
                if name in found:
                    break
    return found


def pool(
    mdata: MuData,
    groups: str,
    by: str,
    modalities: str | Sequence[str] | None,
    layer: Layer,
    min_cells: int | None,
    min_samples: int | None,
    like: MuData | None,
) -> MuData:
    earlier = None if like is None else Pooling.of(like)
    codes, donors = label_codes(label_column(mdata, groups, "groups"))
    if not 0 < len(donors) <= np.sum(codes >= 0) / 2 or groups == by:
        raise InputError(
            f"{spell('groups')}: {groups!r} has {len(donors)} values for {mdata.n_obs} cells. It must name a column of "
            "donors, each with several cells, and differ from `by`.",
            "groups",
        )
    if lacking := int(np.sum(codes < 0)):
        logger.info(f"left out {lacking} cells without a value of {groups!r}")
    sets, cells = Sets.of(mdata, by, codes, donors), np.flatnonzero(codes >= 0)
    check_units(mdata, groups, cells, codes[cells], codes[cells], [by])
    logger.info(f"pooling the cells of each of {len(donors)} of {groups!r}, in {len(sets.types)} of {by!r}")
    sets = sets if earlier is None else _in_order(sets, earlier.types, by)
    min_cells = min_cells or (MIN_CELLS if earlier is None else earlier.min_cells)
    min_samples = min_samples or (MIN_CELLS if earlier is None and len(donors) >= MIN_CELLS else 1)
    parts, assays, rare = {}, {}, []
    for summed in summed_modalities(mdata, sets, modalities, layer):
        assay = summed.source.name
        are_counts = assays[assay] = summed.assay is not None
        if earlier is not None and are_counts and not summed.found.is_whole and assay in earlier.others:
            are_counts = assays[assay] = False  # 0.3 averaged small fractional counts.
        if earlier is not None and assay in (earlier.others if are_counts else earlier.counts):
            raise InputError(
                f"Modality {assay!r} holds {'counts' if are_counts else 'no counts'}, unlike the one that `like` was "
                f"made from. Choose the matching matrix with {spell('layer')}.",
                "layer",
            )
        if not are_counts and earlier is None:
            _warn_of_means(mdata, summed)
        for kind, label in enumerate(sets.types):
            name = f"{label}_{assay}".replace("/", "|")
            if like is not None and name not in like.mod:
                continue
            if name in parts:
                raise InputError(f"Two modalities would be named {name!r}. Rename the type {label!r}.", "by")
            if len(rows := np.flatnonzero(summed.n_cells[kind] >= min_cells)) >= min_samples:
                parts[name] = _modality(summed, kind, rows, donors, are_counts)
            else:
                rare.append(name)
    if rare:
        logger.info(f"left out {examples(rare, 12)}: under {min_samples} of {groups!r} have {min_cells} such cells")
    # Every donor is listed here, so that it keeps its row. One with too few cells has no shares.
    totals = (counts := sets.count().T).sum(1)
    shares = counts / np.where(totals >= min_cells, totals, np.nan)[:, None]
    obs, var = pd.DataFrame(index=pd.Index(donors)), pd.DataFrame(index=pd.Index(sets.types))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(var_names|Variable names)")  # Every type has the same features.
        samples = assemble_many({SHARES: AnnData(shares, obs, var, layers={"n_cells": counts}), **parts})
    for name, column in _constant_columns(mdata, codes).items():
        samples.obs[name] = column.set_axis(donors[column.index]).reindex(samples.obs_names)
    summed_assays, others = (names([name for name in assays if assays[name] == wanted]) for wanted in (True, False))
    samples.uns[KEY] = asdict(Pooling(sets.types, summed_assays, others, min_cells))
    return samples
