from __future__ import annotations

from mudata import MuData

from ..io.container import require_mudata
from ..reference.placing import cells_of
from ..reference.publishing import published_predictors, without_cells
from ..runtime.errors import blames
from ..runtime.log import logger, visible_log
from ..runtime.threads import running
from ..storage.entry import load_reference
from ..storage.slots import model_container


@blames("reference")
def model(reference: MuData, *, key: str = "daif") -> MuData:
    """Get the model and its predictors without any cell, to give away.

    :func:`~daif_sc.tl.project`, :func:`~daif_sc.tl.predict` and :func:`~daif_sc.tl.impute` take it in place of the
    reference. It holds no row of a cell, and no name of a cell, donor or batch. Queries are compared with cells drawn
    from its prior, and every batch is new to it. `impute` uses the factors alone, since its ridges on the features
    are fitted from the reference's matrices.

    This is no formal guarantee of privacy: see :doc:`/sharing` for what a model can reveal of a small cohort.

    Parameters
    ----------
    reference
        A MuData that went through :func:`~daif_sc.tl.integrate`, in this or an earlier release. It is not changed.
    key
        The `key_added` of the integration.

    Returns
    -------
    A MuData without cells, with `.uns["daif"]` and `[mod].varm["daif_loadings"]`. A predictor that holds the labels of
    a `batch_key` or of `groups` is left out, with a warning.

    Examples
    --------
    >>> reference = daif.tl.integrate(daif.datasets.teaseq_like(), copy=True)
    >>> daif.get.model(reference).n_obs
    0
    """
    fitted = load_reference(require_mudata(reference, "reference"), key)
    with visible_log(), running(progress=False):
        kept = cells_of(reference, fitted, key)
        n_cells = max(reference.n_obs, 0 if kept is None else kept.n_cells)
        predictors = published_predictors(reference, fitted, n_cells, key)
        found = model_container(without_cells(fitted, n_cells, kept), predictors, key)
        logger.info(
            f"the model has no cells, and the predictors {list(predictors)}; the ridges of `impute` are left out"
        )
    return found
