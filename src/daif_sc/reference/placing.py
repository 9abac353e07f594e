"""Cells in a model's space, and whether they belong there."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from mudata import MuData
from numpy import ndarray

from ..core.fitted import Model
from ..core.mixture.evidence import Sample
from ..core.mixture.subsample import kept_cells
from ..core.novelty import Novelty, novelty
from ..core.projection import MIN_NEW_BATCH
from ..io.container import cell_priorities
from ..runtime.errors import spell
from ..runtime.log import logger, quietly, warn
from ..runtime.threads import announce
from ..storage.abilities import drawn_cells
from ..storage.reference import Reference
from ..storage.slots import Placed, training_sample
from .mapping import Query, read_query
from .rereading import OwnData

# If more of a query than this share seems novel, a batch effect is ruled out first.
SUSPECT = 0.05
# For cells that a batch effect has moved, and for others. A run of a third of the depth stays below these misfits.
BAD_FIT = 1.5, 3


def by_modality(model: Model, sample: Sample) -> tuple[dict[str, ndarray], dict[str, ndarray]]:
    """The posterior means and sds of each modality's rows. Each run of cells goes straight to these arrays."""
    columns = model.columns
    means = {name: np.empty(part.b.shape, np.float32) for name, part in sample.evidence.items()}
    sds = {name: np.empty_like(mean) for name, mean in means.items()}
    for run, (mean, sd) in sample.map(model.for_cells().posteriors):
        for name in means:
            sample.put(name, means[name], run, mean[:, columns[name]])
            sample.put(name, sds[name], run, sd[:, columns[name]])
    return means, sds


def place(reference: Reference, sample: Sample) -> Placed:
    announce("embedding")
    model, activities = reference.model, np.zeros((sample.n_cells, 0), np.float32)
    if reference.programs is not None:
        activities = reference.programs.rotation.activities(model.embed(sample)[0])
    matched = model.matched(sample) if model.ties else None
    return Placed(*by_modality(model, sample), *model.embed(sample, is_joint=True), activities, matched)


def cells_of(holder: MuData, reference: Reference, key: str) -> Sample | None:
    """Those that queries are compared with."""
    if reference.model.is_published:
        return drawn_cells(reference.model)
    if reference.model.kept is None and (sample := training_sample(holder, reference, key)) is not None:
        return kept_cells(sample, cell_priorities(holder, reference.parameters["rng"]))
    return reference.model.kept


def find_novelty(
    query: MuData, data: Query | OwnData, options: dict[str, Any], holder: MuData, reference: Reference, key: str
) -> Novelty:
    """Of the query's cells, whose `data` was read with these `options`. `holder` is the reference's MuData."""
    announce("novelty")
    kept, seed = cells_of(holder, reference, key), reference.parameters["rng"]
    if kept is None:
        logger.info(
            "novelty is not scored: this older model keeps no cells, and the reference no longer has their evidence"
        )
        return Novelty(*np.full((2, query.n_obs), np.nan, np.float32))
    priorities, whitened = cell_priorities(query, seed), data.whitened if isinstance(data, Query) else {}
    before = found = novelty(reference.model, kept, data.sample, whitened, priorities, are_known=query is holder)
    # What cells of one kind share may be their biology.
    if isinstance(data, Query) and not data.has_new_batches and found.is_varied and np.mean(found.score > 1) > SUSPECT:
        with quietly():
            corrected = read_query(query, reference, **options, is_batch=True)
        after = novelty(reference.model, kept, corrected.sample, corrected.whitened, priorities)
        found = replace(found, score=np.minimum(found.score, after.score))
    if (is_moved := (before.score > 1) & (found.score <= 1)).mean() > SUSPECT:
        logger.info(
            f"{is_moved.mean():.0%} of the cells differ from the reference's only by a batch effect, which "
            f"{spell('batch_key')} would remove"
        )
    logger.info(f"{np.sum(found.score > 1)} of {query.n_obs} cells are unlike the reference's")
    if query.n_obs >= MIN_NEW_BATCH and (share := np.mean(found.misfit > np.where(is_moved, *BAD_FIT))) > 0.5:
        warn(
            f"The query as a whole fits the reference badly: {share:.0%} of its cells lie "
            "further from the reference's than noise explains, so predictions for them are doubtful. They may be "
            f"of other types, normalised otherwise, or from another batch, which {spell('batch_key')} can correct."
        )
    return found
