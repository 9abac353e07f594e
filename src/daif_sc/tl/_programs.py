from __future__ import annotations

from dataclasses import replace

import numpy as np
from mudata import MuData

from ..donors.columns import label_column, read_groups
from ..get._reading import own_cells
from ..io.transaction import check_copy, writing
from ..reference.programs import find_programs
from ..reference.rereading import OwnData
from ..runtime.arguments import whole_number
from ..runtime.errors import InputError, blames, spell
from ..runtime.log import logger, visible_log
from ..runtime.threads import running
from ..storage.programs import write_programs


@blames("mdata")
def programs(
    mdata: MuData,
    n_programs: int | None = None,
    *,
    groups: str | None = None,
    key: str = "daif",
    copy: bool = False,
) -> MuData | None:
    """Turn the factors into programs: few features that rise together, in one modality or across several.

    The embedding stays as it is. Queries that are projected afterwards get the same programs, also through
    :func:`get.model <daif_sc.get.model>`. See :doc:`/interpretation`.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate`, with its matrices as they were then.
    n_programs
        The most programs to make. By default as many as the factors afford. Fewer merge the small ones into others.
    groups
        The obs column of the donors. A program must then reproduce between halves of those, and not just of the cells.
    key
        The `key_added` of the integration.
    copy
        Return a copy instead of writing to `mdata`.

    Returns
    -------
    None, or the copy, with

    `.obsm["daif_programs"]`
        Cells by programs: the activities, each of mean 0 and sd 1, in the order of the table.
    `[mod].varm["daif_programs"]`
        Features by programs: by how many of its sd a feature rises with one of the activity. 0 if it is not in use.
    `.uns["daif"]["programs"]`
        The table of :func:`get.programs <daif_sc.get.programs>`.

    Examples
    --------
    >>> daif.tl.programs(mdata, groups="donor")
    >>> daif.pl.programs(mdata, "cell_type")
    >>> daif.tl.associate(mdata, "condition", groups="donor", on="programs", by="cell_type")
    """
    count = None if n_programs is None else whole_number("n_programs", n_programs, 1)
    with visible_log(), running(progress=False):
        reference, sample = own_cells(mdata, key)
        check_copy(mdata, copy)
        codes = None
        if groups is not None:
            codes = read_groups(label_column(mdata, groups, "groups"), np.arange(mdata.n_obs), "data")[0]
            if not codes.any():
                raise InputError(f"{spell('groups')}: {groups!r} has one value, which cannot be halved.", "groups")
        found, activities = find_programs(OwnData(mdata, reference, sample), count, codes)
        with writing(mdata, copy=copy) as target:
            write_programs(target, replace(reference, programs=found), activities, key)
            logger.info(
                f"wrote {len(found.names)} programs to obsm['{key}_programs'] and varm; {found.is_reproducible.sum()} "
                f"reproduce between halves of {'the cells' if groups is None else repr(groups)}"
            )
    return target if copy else None
