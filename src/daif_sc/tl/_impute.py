from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..assays.recipes import Recipe
from ..io.container import require_mudata
from ..io.names import examples, names
from ..reference.imputing import background_of, improve
from ..reference.mapping import Query, query_options
from ..reference.placing import SUSPECT, find_novelty
from ..reference.rereading import OwnData, evidence_of
from ..runtime.arguments import flag, one_of
from ..runtime.errors import InputError, blames, spell
from ..runtime.log import logger, visible_log, warn
from ..runtime.threads import running
from ..storage.entry import load_reference
from ..storage.slots import training_sample

MAX_UNASKED_ENTRIES = 100_000_000


@blames("query")
def impute(
    query: MuData,
    reference: MuData | None = None,
    *,
    modality: str,
    features: str | Sequence[str] | None = None,
    remove_background: bool = False,
    key: str = "daif",
) -> AnnData:
    """Denoise a modality, or infer it for cells that lack it, such as protein from RNA.

    A modality can only be inferred from others of its fusion cluster. Cells that have none of those get the
    reference's mean, with a warning. Neither MuData is changed.

    For cells that lack the modality, ridges on their other modalities' features are added where they help in
    cross-validation. These are fitted here, on up to 5,000 paired cells of `reference`, so they need the reference's
    matrices as they were integrated. Without them the factors alone are used.

    Parameters
    ----------
    query
        The cells to impute for.
    reference
        A MuData that went through :func:`~daif_sc.tl.integrate`; `query` itself by default.
    modality
        One of the reference's modalities.
    features
        Features that the model uses; all of them by default, if that gives at most 100 million values.
    remove_background
        For antibodies: give the logarithm of how many times its background a cell has, so that 0 means that the protein
        is not there. Isotype controls are used if the panel has any. See :doc:`/interpretation` for the limits.
    key
        The `key_added` of the integration.

    Returns
    -------
    Cells by features, free of batch effects and on the normalised scale: `log1p` of depth-normalised counts for RNA
    and ATAC, `log1p` of counts for antibodies, and the data's own scale otherwise. For new cells,
    `obs["daif_is_novel"]` marks those that are unlike the reference's, whose values cannot be trusted.
    """
    require_mudata(query, "query")
    holder = query if reference is None else require_mudata(reference, "reference")
    fitted = load_reference(holder, key)
    model, recipe = fitted.model, fitted.recipes[one_of("modality", modality, list(fitted.recipes))]
    asked = chosen = _choose(recipe, modality, features, query.n_obs)
    with visible_log(), running(progress=True):
        if flag("remove_background", remove_background):  # All antibodies together show a cell's background.
            background, chosen = background_of(fitted, modality), np.arange(len(recipe.used))
        found = evidence_of(query, holder, fitted, key, options := query_options(query, key), "These answers")
        sample, obs = found.sample, query.obs.copy()
        if isinstance(found, Query):
            score = find_novelty(query, found, options, holder, fitted, key).score
            obs[f"{key}_novelty"], obs[f"{key}_is_novel"] = score, score > 1
            if np.mean(score > 1) > SUSPECT:
                warn(
                    f"{np.sum(score > 1)} of {len(score)} cells are unlike the reference's, which cannot know their "
                    f"{modality!r}. They get the values of other cells: see obs['{key}_is_novel'] of the result."
                )
        factors = model.embed(sample)[0]
        values = model.modalities[modality].reconstruct(factors[:, model.columns[modality]], chosen)
        if fitted.abilities.imputes_from_features and (evidence := training_sample(holder, fitted, key)) is not None:
            improve(values, modality, chosen, found, factors, OwnData(holder, fitted, evidence))
        elif model.is_published:
            logger.info(
                f"{modality}: from the factors alone, since a model without cells cannot fit ridges on features"
            )
        values = background.remove(values)[:, asked] if remove_background else values
    partners = model.ranks(model.clusters[modality])
    if uninformed := int(np.sum((sample.joined(partners).codes < 0).all(1))):
        warn(
            f"{uninformed} cells have no modality of the fusion cluster {list(partners)}. The others are in different "
            f"clusters, so nothing can be carried over to {modality!r}, and these cells get the reference's mean."
        )
    var = pd.DataFrame(index=recipe.features[recipe.used[asked]])
    return AnnData(values, obs, var)


def _choose(recipe: Recipe, modality: str, features: str | Sequence[str] | None, n_cells: int) -> ndarray:
    used = pd.Index(recipe.features[recipe.used])
    if features is None:
        if n_cells * len(used) > MAX_UNASKED_ENTRIES:
            raise InputError(
                f"All {len(used)} features of {modality!r} for {n_cells} cells would be a dense matrix of "
                f"{n_cells * len(used) * 4 / 1e9:.1f} GB. Name the ones that you need with `features=`."
            )
        return np.arange(len(used))
    wanted = names([features] if isinstance(features, str) else features)
    if len(unknown := wanted[~pd.Index(wanted).isin(recipe.features)]):
        raise InputError(f"Modality {modality!r} has no features {examples(unknown)}. It has {examples(used)}.")
    if len(unused := wanted[~pd.Index(wanted).isin(used)]):
        raise InputError(
            f"The model does not use {examples(unused)} of modality {modality!r}: they were constant, rare or not "
            f"selected. Integrate with a {spell('mask_var')} that includes them."
        )
    return used.get_indexer_for(wanted)
