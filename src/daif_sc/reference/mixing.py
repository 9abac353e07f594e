"""What is left of the batches in the joint embedding, measured after the fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from ..core.data.sampling import sampled
from ..core.mixture.subsample import KEPT_CELLS
from ..core.neighbours import nearest_of
from ..io.columns import read_batches
from ..io.container import cell_priorities
from ..io.names import names
from ..storage.reference import Reference


def batch_mixing(mdata: MuData, reference: Reference, joint: ndarray) -> pd.DataFrame | None:
    """A row for each batch: the share of its cells' neighbours that are its `own`, and what is `expected` if mixed."""
    if not (keys := [key for key, labels in reference.terms.batches.items() if len(labels) > 1]):
        return None
    cells = sampled(cell_priorities(mdata, reference.parameters["rng"]), KEPT_CELLS)
    nearest, tables = nearest_of(joint[cells], joint[cells], are_known=True)[0], []
    for key in keys:
        codes, labels = read_batches(mdata, key)
        codes = codes[cells]
        shares = pd.Series(np.mean(codes[nearest] == codes[:, None], axis=1)).groupby(codes)
        sizes = shares.size()
        about = {"key": key, "batch": names(labels)[sizes.index], "n_cells": sizes, "own": shares.mean()}
        tables.append(pd.DataFrame(about | {"expected": (sizes - 1) / (len(cells) - 1)}))
    table = pd.concat(tables).astype({"key": object, "batch": object})
    return table.set_axis(pd.Index(names(np.arange(len(table))), dtype=object))
