from __future__ import annotations

from collections.abc import Mapping, Sequence

from mudata import MuData

from ..io.container import require_mudata
from ..io.transaction import writing
from ..reference.mapping import check_query, map_query
from ..reference.placing import find_novelty, place
from ..runtime.arguments import flag
from ..runtime.errors import blames
from ..runtime.log import logger, visible_log
from ..runtime.threads import running
from ..storage.entry import load_reference
from ..storage.slots import write_novelty, write_projection


@blames("query")
def project(
    query: MuData,
    reference: MuData,
    *,
    layer: str | Mapping[str, str | None] | None = "auto",
    batch_key: str | Sequence[str] | None = None,
    repair: bool = True,
    key: str = "daif",
    copy: bool = False,
) -> MuData | None:
    """Map new cells onto an integrated reference.

    Only what the reference stored is used, so a cell gets the same place alone as among thousands; the one
    exception is a new batch, whose effects are estimated from its cells. Modalities and features are matched by
    name, and a modality of another name by its features. Those that the query lacks widen the posterior, and are
    never read as zeros.

    Parameters
    ----------
    query
        The new cells: raw counts if the reference was, and otherwise normalised in the same way.
    reference
        A MuData that went through :func:`~daif_sc.tl.integrate`, in memory or read back from `.h5mu`.
    layer
        The query's layer, one or a dict by modality, with None for `X`. `"auto"` takes the reference's.
    batch_key
        The query's columns of batch labels; by default the reference's. Labels that the reference does not know are
        new batches, and so is a whole query that lacks one of the reference's columns. Covariates are read from the
        columns that they had in the reference.
    repair
        Whether to repair what is beyond doubt, such as zeros that pad the query. With False, every finding only
        draws a warning. See :doc:`/checks`.
    key
        The `key_added` of the integration.
    copy
        Return a copy instead of writing to `query`.

    Returns
    -------
    None, or the copy, with

    `.obsm["X_daif"]`, `.obsm["X_daif_sd"]`
        The joint embedding in the reference's space, and its posterior sd.
    `[mod].obsm["X_daif"]`, `[mod].obsm["X_daif_sd"]`
        Each modality's factors, and their posterior sd.
    `.obs["daif_novelty"]`, `.obs["daif_is_novel"]`
        How unlike the reference a cell is, and whether that is above 1, as it is for few cells of known types. The
        score pools similar cells of the query, so it finds a new type better among many cells than in one.
    `.uns["daif"]["projection"]["overlap"]`
        By modality, the share of the reference's features that the query has.
    `.uns["daif"]["projection"]["findings"]`
        What the checks found, as the columns of a table.
    """
    fitted = load_reference(require_mudata(reference, "reference"), key)
    check_query(query, fitted, key, copy)
    with visible_log(), running(progress=True):
        options = {"layer": layer, "batch_key": batch_key, "repair": flag("repair", repair)}
        found, record = map_query(query, fitted, options)
        placed = place(fitted, found.sample)
        novelty = find_novelty(query, found, options, reference, fitted, key)
        with writing(query, copy=copy) as target:
            write_projection(target, fitted, placed, record, key)
            write_novelty(target, novelty.score, key)
            logger.info(
                f"wrote obsm['X_{key}'] and obsm['X_{key}_sd'], joint and by modality, and obs['{key}_novelty']"
            )
    return target if copy else None
