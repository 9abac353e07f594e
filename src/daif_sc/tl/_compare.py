from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
from mudata import MuData

from ..donors.design import read_design
from ..donors.profiles import read_profiles
from ..donors.tables import FEATURE_COLUMNS, TYPE_COLUMNS, feature_table, type_table
from ..io.container import require_mudata
from ..runtime.errors import blames
from ..runtime.log import visible_log
from ..runtime.threads import running


@blames("mdata")
def compare(
    mdata: MuData,
    column: str,
    groups: str,
    by: str,
    *,
    covariates: str | Sequence[str] | None = None,
    baseline: str | float | None = None,
    modalities: str | Sequence[str] | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    min_cells: int = 10,
) -> pd.DataFrame:
    """Test each cell type for a change of abundance, and of state in each modality, with a column of the donors.

    The donor is the unit. The measured values are read, and not the factors, so no integration is needed and no
    `batch_key` changes the result. A design that cannot be tested is refused with the reason. See :doc:`/comparison`.

    Parameters
    ----------
    mdata
        Raw counts or normalised data, in memory, backed or in dask. It is not changed.
    column
        An obs column of labels or numbers, such as the condition. If a donor has several values, as before and after
        a treatment, its samples are compared with each other. Cells without a value are left out.
    groups
        The obs column of the donors.
    by
        The obs column of the cell types.
    covariates
        Obs columns of labels or numbers to adjust for, such as batch and sex. Whole numbers count as labels if they
        are few, or named like a batch.
    baseline
        The label that each other one is compared with. Of two labels it is by default the first: in the order of your
        own categories, or else sorted with "day7" before "day14". More labels are each held against the rest.
    modalities
        The modalities to test. By default all that have a matrix, except tags.
    layer
        The layer that holds the data, or None for `X`; one value, or a dict by modality.
    min_cells
        A sample with fewer cells of a type is left out of that type's tests of state.

    Returns
    -------
    A table with a row for each type, in a column named as `by`, and each `what`: `"abundance"`, or a modality; with a
    `baseline`, for each other label. The smallest p-values come first. A test that too few donors allow is NaN.

    `effect`
        For abundance the log2 fold change, relative to the types that do not change. For a state, the share of the
        donors' variance that the column explains beyond chance.
    `p_value`, `p_adjusted`
        Two-sided; and after Benjamini and Hochberg's correction over the whole table.
    `n`
        The number of donors.
    `contrast`
        What is compared with what, as in "Severe vs HC". Of labels that are held against the rest it is the clearest,
        in the order that makes the effect positive.

    Examples
    --------
    >>> table = daif.tl.compare(mdata, "condition", groups="donor", by="cell_type", covariates=["batch"])
    >>> daif.pl.comparison(table)
    """
    with visible_log(), running(progress=True):
        study = read_design(require_mudata(mdata), column, groups, by, covariates, baseline, min_cells, TYPE_COLUMNS)
        return type_table(study, by, read_profiles(mdata, study, modalities, layer))


@blames("mdata")
def compare_features(
    mdata: MuData,
    column: str,
    groups: str,
    by: str,
    *,
    covariates: str | Sequence[str] | None = None,
    baseline: str | float | None = None,
    modalities: str | Sequence[str] | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    min_cells: int = 10,
) -> pd.DataFrame:
    """Test each gene, protein and peak, in each cell type, for a change with a column of the donors.

    The donor is the unit, and the arguments and designs are those of :func:`~daif_sc.tl.compare`. All features are
    tested, from their counts summed by sample, so no integration is needed. See :doc:`/comparison`.

    Parameters
    ----------
    mdata
        Raw counts or normalised data, in memory, backed or in dask. It is not changed.
    column
        An obs column of labels or numbers, such as the condition.
    groups
        The obs column of the donors.
    by
        The obs column of the cell types.
    covariates
        Obs columns of labels or numbers to adjust for, such as batch and sex.
    baseline
        The label that each other one is compared with.
    modalities
        The modalities to test. By default all that have a matrix, except tags.
    layer
        The layer that holds the data, or None for `X`; one value, or a dict by modality.
    min_cells
        A sample with fewer cells of a type is left out of that type's tests.

    Returns
    -------
    A table with a row for each type, in a column named as `by`, each modality (`what`), `feature` and `contrast`. The
    smallest p-values come first. A type with too few donors has no rows, and a feature with too few counts has NaN.

    `effect`, `se`
        The log2 fold change and its standard error: for "Severe vs HC", of Severe over HC. For values that are no
        counts, and cannot be turned back into any, it is the difference of the means.
    `p_value`, `p_adjusted`
        Two-sided; and after Benjamini and Hochberg's correction over the whole table.
    `n`
        The number of donors.

    Examples
    --------
    >>> table = daif.tl.compare_features(mdata, "condition", "donor", "cell_type", covariates=["batch"], baseline="HC")
    >>> daif.pl.volcano(table[table["cell_type"] == "NK"])
    """
    with visible_log(), running(progress=True):
        study = read_design(require_mudata(mdata), column, groups, by, covariates, baseline, min_cells, FEATURE_COLUMNS)
        return feature_table(study, by, read_profiles(mdata, study, modalities, layer))
