from __future__ import annotations

from typing import Any

from mudata import MuData

from ..io.container import require_mudata
from ..io.transaction import check_copy, writing
from ..reference.fitting import fit_reference
from ..reference.mixing import batch_mixing
from ..reference.parameters import Parameters, lists_parameters
from ..reference.placing import place
from ..reference.plan import make_plan
from ..runtime.arguments import slot_name
from ..runtime.errors import blames
from ..runtime.log import logger, visible_log
from ..runtime.threads import running
from ..storage.decisions import decisions
from ..storage.slots import check_key, stored_evidence, write_integration


@blames("mdata")
@lists_parameters
def integrate(mdata: MuData, *, key_added: str = "daif", copy: bool = False, **parameters: Any) -> MuData | None:
    """Learn which modalities depend on each other, and denoise each such cluster jointly.

    Takes raw counts or normalised data, dense, sparse, backed or in dask. Cells may lack modalities, and NaN is a
    missing value. `X` is never changed. `layer`, `normalize`, `mask_var`, `rank`, `low_dim` and `noise` take one
    value, or a dict by modality.

    Parameters
    ----------
    mdata
        Cells are matched across modalities by `obs_names`.
    modalities
        The modalities to use; one is enough. By default all that have a matrix, though tags such as hashtags get no
        weight in the joint embedding. Naming a tag here includes it.
    layer
        The layer that holds the data, or None for `X`.
    normalize
        A recipe for counts (`"rna"`, `"atac"`, `"adt"`), or None to use the values as they are. `"auto"` gives raw
        counts their assay's recipe, and leaves all other data alone.
    mask_var
        A boolean var column of the features to use, or None for all. `"auto"` takes `highly_variable` if the modality
        has it, and otherwise drops rare genes and peaks and keeps the 4,000 most variable genes of counts.
    rank
        The number of factors, at most 256. `"auto"` counts the singular values clear of the noise, and then the
        weaker factors that another modality or the cell states reveal. Factors that are asked for but lie in the
        noise are dropped with a warning.
    low_dim
        Whether to treat a modality as a small panel, which keeps most of its directions. `"auto"` does so for
        up to 60 features, but drops the directions that prove to be plain noise.
    noise
        `"feature"` estimates a noise level for each feature, `"global"` one for all features. Each cell's own level
        is measured in both cases, except in a small panel.
    batch_key
        An obs column of batch labels, or several, such as donor and chemistry. Their effects are measured between cells
        that can be matched, and subtracted as far as they exceed chance. A batch that cannot be matched keeps its
        effect, with a warning. The log gives the sizes, and `.uns["daif"]["batch_mixing"]` what is left.
    covariates
        Numeric obs columns, such as the mitochondrial share, whose linear effects within cell types are removed.
    fusion
        `"auto"` joins the modalities that a permutation test finds dependent. `"gap"` cuts their dendrogram by the
        gap statistic, and a number cuts it into that many clusters. `"early"` joins all, `"late"` none, and lists
        such as `[["rna", "atac"], ["adt"]]` name the clusters.
    dependence
        `"cka"`, `"cka_paper"` (bandwidth 1 and the biased estimator), `"dcor"`, `"knn"`, `"infonce"`, or a function
        that takes two arrays with the same cells in rows and returns a number in [0, 1].
    weights
        Shares of the joint embedding's variance by modality, such as `{"adt": 0.5}`. The others split the rest, and if
        all are named, only the ratios count. By default a modality counts by what it reproduces in features that did
        not find its factors; the log gives the shares. They shape `.obsm["X_daif"]` and novelty, and no factor.
    pairs
        Features that belong together, from :func:`~daif_sc.pp.pair_features`, or any table with a column of features
        for each of two modalities. They tie modalities that share no cells, or too few, into one fusion cluster and one
        embedding. Labels then carry over through a predictor, and values through `impute`. See :doc:`/genome`.
    prior
        The covariances of the Gaussian mixture priors: `"isotropic"` as in the paper, `"tied"`, `"full"`, or none
        (`"npmle"`, up to 10 dimensions). `"auto"` ties them, and then widens the components that lie along a
        continuum. The number of components is always chosen from the data.
    n_iter
        The most AMP iterations. AMP stops sooner once it has settled.
    repair
        Whether to repair what is beyond doubt, such as zeros that pad a batch. With False, every finding only draws
        a warning. See :doc:`/checks`.
    key_added
        The name in the slots below. Integrating again under it drops the earlier results, predictors and UMAP.
    rng
        A seed or a generator. The same seed gives the same result.
    copy
        Return a copy instead of writing to `mdata`.

    Returns
    -------
    None, or the copy, with

    `.obsm["X_daif"]`, `.obsm["X_daif_sd"]`
        The joint embedding for `sc.pp.neighbors(mdata, use_rep="X_daif")`, and about how uncertain it is.
    `[mod].obsm["X_daif"]`, `[mod].obsm["X_daif_sd"]`
        A modality's factors (the paper's U-hat), and their posterior sd.
    `[mod].obsm["daif_evidence"]`, `[mod].obsm["daif_checksum"]`
        What :func:`~daif_sc.tl.fit_predictor` trains on, and what tells it whether the values have changed since.
    `[mod].varm["daif_loadings"]`
        The denoised loadings of the whitened features; zero for features that were not used.
    `.obs["daif_matched"]`
        If `pairs` tied two sides: how common a cell's state is on the other side, beside its own. It is at most 1, and
        near 0 for a type that the other side lacks.
    `.uns["daif"]`
        The fusion `"clusters"`, the `"findings"` of the checks, diagnostics and the fitted model. See :doc:`/format`.

    Examples
    --------
    >>> mdata = daif.datasets.teaseq_like()
    >>> daif.tl.integrate(mdata)
    >>> mdata.uns["daif"]["clusters"]
    {'rna': 0, 'atac': 0, 'adt': 0}
    """
    given, key = Parameters.of(parameters, "integrate"), slot_name("key_added", key_added)
    check_key(require_mudata(mdata), key)
    check_copy(mdata, copy)
    with visible_log():
        with running(progress=True):
            reference, sample, findings = fit_reference(mdata, make_plan(mdata, given))
            sample, evidence = stored_evidence(reference, sample)
            placed = place(reference, sample)
            mixing = batch_mixing(mdata, reference, placed.joint)
        with writing(mdata, copy=copy) as target:
            write_integration(target, reference, sample, evidence, placed, findings, mixing, key)
            for line in decisions(reference, mixing):
                logger.info(line)
            logger.info(
                f"wrote obsm['X_{key}'] and uns[{key!r}], and by modality obsm['X_{key}'] and varm['{key}_loadings']"
            )
    return target if copy else None
