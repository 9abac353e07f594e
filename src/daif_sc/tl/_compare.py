from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from functools import partial

import numpy as np
import pandas as pd
from mudata import MuData

from ..donors.design import read_layout
from ..donors.profiles import Profiles
from ..donors.samples import Sets, summed_modalities
from ..io.columns import obs_column
from ..io.container import require_mudata
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError, blames, spell
from ..runtime.log import visible_log, warn
from ..runtime.threads import parallel_map, running
from ..stats.abundance import abundance
from ..stats.contrasts import Layout, Result, best
from ..stats.multiplicity import adjusted
from ._association_table import read_column

ABUNDANCE = "abundance"
COLUMNS = ["what", "effect", "p_value", "p_adjusted", "n"]


@blames("mdata")
def compare(
    mdata: MuData,
    column: str,
    groups: str,
    by: str,
    *,
    covariates: str | Sequence[str] | None = None,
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
        Obs columns of labels or numbers to adjust for, such as batch and sex.
    modalities
        The modalities to test. By default all that have a matrix, except tags.
    layer
        The layer that holds the data, or None for `X`; one value, or a dict by modality.
    min_cells
        A sample with fewer cells of a type is left out of that type's tests of state.

    Returns
    -------
    A table with a row for each type, in a column named as `by`, and each `what`: `"abundance"`, or a modality. The
    smallest p-values come first. A test that too few donors allow is NaN.

    `effect`
        For abundance the log2 fold change, relative to the types that do not change: of the second category over the
        first, or for one sd of a number. Among more labels it is that of the one that differs most clearly from the
        others, without a sign. For a state, the share of the donors' variance that the column explains beyond chance.
    `p_value`, `p_adjusted`
        Two-sided; and after Benjamini and Hochberg's correction over the whole table.
    `n`
        The number of donors.

    Examples
    --------
    >>> table = daif.tl.compare(mdata, "condition", groups="donor", by="cell_type", covariates=["batch"])
    >>> daif.pl.comparison(table)
    """
    whole_number("min_cells", min_cells, 1)
    for argument, name in {"column": column, "groups": groups, "by": by}.items():
        obs_column(require_mudata(mdata), name, argument)
    if by in (column, groups, *COLUMNS):
        raise InputError(f"{spell('by')} must differ from {[column, groups]} and from the table's {COLUMNS}.", "by")
    tested = blames("column")(read_column)(mdata, column)
    with visible_log(), running(progress=True):
        samples, layout = read_layout(mdata, column, tested.cells, tested.column, groups, covariates, min_cells)
        sets = Sets.of(mdata, by, samples)
        results = [(ABUNDANCE, list(_abundances(sets, layout, min_cells)))]
        for summed in summed_modalities(mdata, sets, modalities, layer):
            test = partial(_state, Profiles.of(summed, sets), layout, min_cells)
            results.append((summed.source.name, list(parallel_map(test, range(len(sets.types))))))
    rows = [(kind, what, *astuple(own)) for what, found in results for kind, own in zip(sets.types, found, strict=True)]
    table = pd.DataFrame(rows, columns=[by, "what", "effect", "p_value", "n"])
    table["effect"] = table["effect"].abs() if layout.scores.shape[1] > 1 else table["effect"]
    table["p_adjusted"] = adjusted(table["p_value"])
    for name in by, "what":  # So that a plot can put the rows back in order.
        table[name] = pd.Categorical(table[name], table[name].unique())
    if table["p_value"].isna().all():
        warn(f"No test could be made, since too few of {groups!r} have {min_cells} cells. See {spell('min_cells')}.")
    return table[[by, *COLUMNS]].sort_values("p_value", kind="stable", ignore_index=True)


def _abundances(sets: Sets, layout: Layout, min_cells: int) -> Iterator[Result]:
    counts = sets.count().T
    is_used = counts.sum(1) >= min_cells
    counts, layout = counts[is_used], layout.take(is_used)
    contrasts, is_seen = layout.testable(), counts.any(0)
    results = [abundance(counts[:, is_seen], own) for own in contrasts]
    for place, has_cells in zip(np.cumsum(is_seen) - 1, is_seen, strict=True):
        yield best([own[place] for own in results if has_cells], contrasts * int(has_cells), layout.n_donors)


def _state(profiles: Profiles, layout: Layout, min_cells: int, kind: int) -> Result:
    samples = np.flatnonzero(profiles.summed.n_cells[kind] >= min_cells)
    contrasts = (layout := layout.take(samples)).testable()
    return best(profiles.test(kind, samples, contrasts) if contrasts else [], contrasts, layout.n_donors)
