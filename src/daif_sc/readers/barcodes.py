"""A table of antibodies or hashtags beside a matrix of cells: its barcodes, spelt as theirs, without empty droplets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..io.names import examples
from ..runtime.errors import InputError
from ..runtime.log import logger, warn

# Cell Ranger ends a barcode with its well's number, and R turns that hyphen into a point.
_BARCODE = r"^(?P<code>[ACGT]{8,})(?:[-.](?P<well>\d+))?$"
# Two runs share about 1% of their barcodes by chance.
MIN_FROM_SAME_RUN = 0.05


def are_barcodes(names: pd.Index) -> bool:
    return bool(len(names) and names[:100].astype(str).str.match(_BARCODE).mean() > 0.5)


def _parts(names: pd.Index) -> pd.DataFrame | None:
    """The `code` and the `well` of each, if they are barcodes."""
    return names.str.extract(_BARCODE).fillna("") if are_barcodes(names) else None


def without_wells(lists: Sequence[pd.Index]) -> list[pd.Index]:
    """Those of the `lists` that are barcodes, as a table may have them."""
    return [pd.Index(parts["code"], dtype=object) for parts in map(_parts, lists) if parts is not None]


def as_cells(name: str, names: pd.Index, cells: pd.Index) -> pd.Index | None:
    """These `names` with the endings that the `cells` have, if they are barcodes of the same run."""
    if (ours := _parts(names)) is None or (theirs := _parts(cells)) is None:
        return None
    if theirs["code"].isin(ours["code"]).sum() < max(MIN_FROM_SAME_RUN * min(len(ours), len(theirs)), 1):
        return None
    our_wells, wells = (sorted(part["well"][part["code"] != ""].unique()) for part in (ours, theirs))
    if len(our_wells) == len(wells) == 1 and "" in our_wells + wells:
        ours["well"] = wells[0]
    elif not set(our_wells) & set(wells) or (len(our_wells) == 1 < len(wells) and not cells.isin(names).any()):
        raise InputError(
            f"The cells' barcodes end in the wells {examples(wells, 8)}, and those of {name!r} in "
            f"{examples(our_wells, 8)}. A barcode can recur in another well, so the match is ambiguous. Give each row "
            f"of {name!r} the ending of its well, as in {cells[-1]!r}."
        )
    elif len(our_wells) < len(wells):
        warn(
            f"{name!r} has barcodes of the wells {examples(our_wells, 8)} only, and the cells are of "
            f"{examples(wells, 8)}. If the table is of another well or of several, give its rows those endings."
        )
    spelt = ours["code"] + ours["well"].where(ours["well"] == "", "-" + ours["well"])
    return pd.Index(np.where(ours["code"] == "", names, spelt), dtype=object)


def join_to_cells(name: str, table: pd.DataFrame, cells: pd.Index, are_called: bool) -> pd.DataFrame | None:
    """The table with the `cells` in rows, or None unless one of its axes has their barcodes.

    Rows that are none of them go if the cells `are_called` by Cell Ranger, and otherwise only if they are nearly empty.
    """
    for by_barcode in table, table.T:
        if (spelt := as_cells(name, by_barcode.index, cells)) is not None:
            break
    else:
        return None
    if not spelt.equals(by_barcode.index):
        logger.info(f"{name}: read barcodes like {by_barcode.index[0]!r} as {spelt[0]!r}")
    by_barcode, is_cell = by_barcode.set_axis(spelt), spelt.isin(cells)
    if is_cell.all() or not is_cell.any():
        return by_barcode
    totals = np.nansum(by_barcode.to_numpy(), axis=1)
    of_cells, of_others = np.median(totals[is_cell]), np.median(totals[~is_cell])
    if not are_called and not 0 <= 5 * of_others < of_cells:
        return by_barcode
    logger.info(
        f"{name}: kept the {is_cell.sum()} barcodes of cells, and dropped {np.sum(~is_cell)} that are no called cell"
    )
    if is_cell.mean() < 0.25 and of_cells < 1.5 * of_others:
        warn(
            f"In {name!r} the called cells have a median of {of_cells:g} counts, and the other barcodes {of_others:g}. "
            "Cells should have far more: the table may be of another well, or its barcodes may need translating."
        )
    return by_barcode[is_cell]
