"""The slots of programs, in a reference and in its queries."""

from __future__ import annotations

import numpy as np
import pandas as pd
from mudata import MuData
from numpy import ndarray

from .entry import any_entry, set_entry
from .reference import Reference
from .schema import encode


def write_programs(mdata: MuData, reference: Reference, activities: ndarray, key: str) -> None:
    """A MuData that holds the model also gets the features' weights, for those that it still has."""
    if (programs := reference.programs) is None:
        return
    entry = {**any_entry(mdata, key), "programs": programs.table(), "program_leads": programs.rotation.leads}
    mdata.obsm[f"{key}_programs"] = activities
    if "model" in entry:
        entry["model"] = {**entry["model"], "programs": encode(programs)}
        for name in programs.rotation.weights.keys() & mdata.mod.keys():
            recipe, features = reference.recipes[name], mdata.mod[name].var_names
            weights = np.zeros((len(recipe.features), len(programs.names)), np.float32)
            weights[recipe.used] = programs.rotation.weights[name]
            table = pd.DataFrame(weights, recipe.features, programs.names)
            if not np.array_equal(features, recipe.features):
                table = table[~table.index.duplicated()].reindex(features, fill_value=0)
            mdata.mod[name].varm[f"{key}_programs"] = table.set_axis(features)
    set_entry(mdata, key, entry)
