from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
from mudata import MuData

from ..runtime.errors import blames
from ._association_table import associate_columns, by_significance


@blames("mdata")
def associate(
    mdata: MuData,
    columns: str | Sequence[str | tuple[str, str]],
    groups: str | None = None,
    *,
    baseline: str | float | Mapping[str, str | float] | None = None,
    key: str = "daif",
) -> pd.DataFrame:
    """Test every factor against obs columns of numbers, labels or survival.

    Each test uses the cells that have the factor's modality and a value. It is a t-test that allows for sides of
    unequal size and spread; for survival, Cox's score test. Clusters that were found in these very data are bound to be
    associated, so read only their effects.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate` or :func:`~daif_sc.tl.project`. It is not changed.
    columns
        A list of obs columns, with a `(time, event)` tuple for survival; or one of either. Make a column of numbers
        categorical to treat its values as labels.
    groups
        The obs column of the donors or samples, which then are the units. A column is tested against their mean
        factors, each as precise as its number of cells allows. If it also varies within them, each gives a slope.
    baseline
        The label that each other one is compared with, as in :func:`~daif_sc.tl.compare`. For several columns, a dict.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table with a row for each `factor`, `column` and `contrast`, the smallest p-values first. A test that cannot be
    made is NaN.

    `effect`
        For numbers, the correlation. For a contrast "b vs a", the correlation with being b. For more labels and no
        `baseline`, the correlation ratio, from 0 to 1. For survival, the log hazard ratio for one sd of the factor.
    `p_value`, `p_adjusted`
        Two-sided; and after Benjamini and Hochberg's correction over the whole table.
    `kind`, `n`
        `"numeric"`, `"categorical"` or `"survival"`; and the number of cells or groups.
    `is_technical`
        Whether the factor mostly follows depth or antibody background.

    Examples
    --------
    >>> daif.tl.associate(mdata, ["age", "disease", ("os_days", "os_event")], groups="donor")
    """
    return by_significance(associate_columns(mdata, columns, groups, baseline, key))
