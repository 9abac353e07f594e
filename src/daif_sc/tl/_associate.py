from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from mudata import MuData

from ..donors.associations import (
    COLUMNS,
    Units,
    association_table,
    by_significance,
    confirmed,
    read_columns,
    where_active,
)
from ..donors.columns import check_removed
from ..donors.design import check_by
from ..donors.samples import Sets
from ..get._reading import program_table, read_activities, read_factors, technical_factors
from ..io.container import require_mudata
from ..io.names import names
from ..runtime.arguments import one_of, whole_number
from ..runtime.errors import blames, spell
from ..runtime.log import logger, quietly, visible_log
from ..storage.entry import any_entry, batch_keys


@blames("mdata")
def associate(
    mdata: MuData,
    columns: str | Sequence[str | tuple[str, str]],
    groups: str | None = None,
    *,
    on: Literal["factors", "programs"] = "factors",
    by: str | None = None,
    covariates: str | Sequence[str] | None = None,
    min_cells: int = 10,
    baseline: str | float | Mapping[str, str | float] | None = None,
    key: str = "daif",
) -> pd.DataFrame:
    """Test every factor or program against obs columns of numbers, labels or survival.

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
    on
        `"programs"` tests those of :func:`~daif_sc.tl.programs`, which can be read, instead of the factors. A
        program's five top features must pass the test too, so that they are what has changed. In a type where it is
        off, it gets NaN.
    by
        The obs column of the cell types, which then are tested one by one. Without it, a difference between donors
        may be one of the types' shares, and not of any cell.
    covariates
        Obs columns to adjust for, except with survival. With these or `by`, the design is that of
        :func:`~daif_sc.tl.compare`, and one that cannot be tested is refused.
    min_cells
        With `by`, a sample with fewer cells of a type is left out of that type's tests.
    baseline
        The label that each other one is compared with, as in :func:`~daif_sc.tl.compare`. For several columns, a dict.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table with a row for each `factor` or program, `column` and `contrast`; with `by`, for each type too, in a
    first column of that name. The smallest p-values come first. A test that cannot be made is NaN.

    `effect`
        For numbers, the correlation. For a contrast "b vs a", the correlation with being b. For more labels and no
        `baseline`, the correlation ratio, from 0 to 1. For survival, the log hazard ratio for one sd of the factor.
    `p_value`, `p_adjusted`
        Two-sided; and after Benjamini and Hochberg's correction over the whole table.
    `kind`, `n`
        `"numeric"`, `"categorical"` or `"survival"`; and the number of cells or groups.
    `is_technical`
        Whether the factor mostly follows depth or antibody background.
    `is_reproducible`
        Of programs, as in :func:`get.programs <daif_sc.get.programs>`.

    Examples
    --------
    >>> daif.tl.associate(mdata, ["age", "disease", ("os_days", "os_event")], groups="donor")
    >>> daif.tl.associate(mdata, "disease", groups="donor", on="programs", by="cell_type", covariates=["batch"])
    """
    entry, of_programs = any_entry(require_mudata(mdata), key), one_of("on", on, ("factors", "programs")) == "programs"
    factors = [read_activities(mdata, key)] if of_programs else list(read_factors(mdata, key).values())
    whole_number("min_cells", min_cells, 1)
    with visible_log():
        tested, types = read_columns(mdata, columns, baseline), None
        if by is not None:
            check_by(mdata, by, [*(column.name for column in tested), groups], COLUMNS)
            types = Sets.of(mdata, by, np.zeros(mdata.n_obs, int), names([""]))
        elif groups is not None:
            logger.info(
                f"without {spell('by')}, a difference may be one of the cell types' shares, and not of any cell"
            )
        for column in tested:
            check_removed(mdata, batch_keys(entry), column.cells, column.values, [column.name])
        units = [Units.of(mdata, column, groups, covariates, by, min_cells) for column in tested]
        table = association_table(factors, units, by, types)
    table.insert(len(table.columns) - 1, "is_technical", table["factor"].isin(technical_factors(entry)))
    if of_programs:
        # An activity also moves a little with the features of other programs, even in types that lack its own.
        leading = (factors[0] @ np.asarray(entry["program_leads"])).set_axis(factors[0].columns, axis=1)
        table = table if types is None else where_active(table, factors[0], types)
        with quietly():
            table = confirmed(table, association_table([leading], units, by, types))
        about = program_table(mdata, key).loc[table["factor"]].set_axis(table.index)
        table = table.assign(is_technical=about["kind"] == "technical", is_reproducible=about["is_reproducible"])
    return by_significance(table)
