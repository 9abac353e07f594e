"""Modalities that share too few cells to be related."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ..core.data.modality import Modality
from ..core.fusion.clustering import MIN_SHARED_CELLS
from ..runtime.errors import InputError, spell
from ..runtime.log import warn

# Dependence can be tested on fewer shared cells than this, but a joint prior learnt from them is rough.
FEW_SHARED_CELLS = 30


def check_overlap(modalities: dict[str, Modality]) -> None:
    cells = {name: own.cells[own.row_precision > 0] for name, own in modalities.items()}
    shared = {pair: int(np.isin(cells[pair[0]], cells[pair[1]]).sum()) for pair in combinations(cells, 2)}
    if shared and not any(shared.values()):
        raise InputError(
            f"The modalities {list(cells)} share no cells, so nothing relates them. Cells are matched by `obs_names`: "
            f"check for prefixes or suffixes that differ, or name one modality in {spell('modalities')}."
        )
    for (first, second), count in shared.items():
        smaller = min(len(cells[first]), len(cells[second]))
        if count and smaller < FEW_SHARED_CELLS and len(cells) > 2:
            continue  # So small a modality shares few cells with some of the others, with no fault in their names.
        if count < MIN_SHARED_CELLS:
            warn(
                f"Modalities {first!r} and {second!r} share only {count} cells, too few to relate them directly "
                f"(at least {MIN_SHARED_CELLS} are needed). Check their `obs_names`, or add paired cells."
            )
        elif count < min(FEW_SHARED_CELLS, smaller / 2):
            warn(f"Modalities {first!r} and {second!r} share only {count} cells: too few to relate them reliably.")
