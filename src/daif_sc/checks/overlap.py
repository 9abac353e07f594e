"""Modalities that share too few cells to be related."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..core.data.modality import Modality
from ..core.fitted import Model
from ..core.fusion.clustering import MIN_SHARED_CELLS, SIGNIFICANCE
from ..core.pairing.tying import described_cells, sides_of
from ..runtime.errors import InputError, either, spell
from ..runtime.log import warn

# Dependence can be tested on fewer shared cells than this, but a joint prior learnt from them is rough.
FEW_SHARED_CELLS = 30


def check_overlap(modalities: dict[str, Modality], paired: Sequence[np.ndarray] = ()) -> None:
    """Modalities whose features are `paired` need no shared cells, nor do those that share cells with them."""
    cells = {name: modality.measured for name, modality in modalities.items()}
    shared = {pair: int(np.isin(cells[pair[0]], cells[pair[1]]).sum()) for pair in combinations(cells, 2)}
    if paired:
        sides = sides_of(described_cells(modalities))
        tied = {sides[name] for pair in paired for name in pair}
        shared = {(a, b): count for (a, b), count in shared.items() if not {sides[a], sides[b]} <= tied}
    advice = "If they were measured in different cells, tie them by their features: " + either(
        python="`pairs=daif.pp.pair_features(mdata, genes)`.", shell="--genes with a GTF file, or --pairs auto."
    )
    if shared and not paired and not any(shared.values()):
        raise InputError(
            f"The modalities {list(cells)} share no cells, so nothing relates them. Cells are matched by `obs_names`: "
            f"check for prefixes or suffixes that differ, or name one modality in {spell('modalities')}. {advice}"
        )
    for (first, second), count in shared.items():
        smaller = min(len(cells[first]), len(cells[second]))
        if count and smaller < FEW_SHARED_CELLS and len(cells) > 2:
            continue  # So small a modality shares few cells with some of the others, with no fault in their names.
        if count < MIN_SHARED_CELLS:
            warn(
                f"Modalities {first!r} and {second!r} share only {count} cells, too few to relate them directly "
                f"(at least {MIN_SHARED_CELLS} are needed). Check their `obs_names`, or add paired cells. {advice}"
            )
        elif count < min(FEW_SHARED_CELLS, smaller / 2):
            warn(f"Modalities {first!r} and {second!r} share only {count} cells: too few to relate them reliably.")


def check_ties(model: Model) -> None:
    for tie in model.ties or ():
        about = f"The paired features of {' and '.join(map(repr, tie.paired))} agree"
        if not tie.is_supported and tie.p_value <= 5 * SIGNIFICANCE:
            warn(
                f"{about} hardly better than shuffled pairs do (p = {tie.p_value:.2g}), so the alignment of their "
                "cells may mean nothing. Check it by known markers, or give more pairs."
            )
        elif not tie.is_supported:
            warn(
                f"{about} no better than shuffled pairs do (p = {tie.p_value:.2g}), so the alignment of their cells "
                "means nothing, nor do labels or values that are carried over. The pairs may be too few or of another "
                "genome build, or the tissues may differ."
            )
