"""The paper's appendix E: factors learnt again without the cells that the head is trained on."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..assays.recipes import Recipe
from ..core.data.sampling import sampled
from ..donors.columns import MIN_GROUPS
from ..heads.target import MIN_LABELLED, Target
from ..io.container import cell_positions
from ..reference.fitting import fit_reference
from ..reference.pairing import as_table
from ..reference.parameters import Parameters
from ..reference.plan import make_plan
from ..reference.rereading import CELLS_TO_CHECK, part_of, read_cells
from ..runtime.errors import InputError, spell
from ..storage.reference import Reference


def held_out_part(target: Target, fraction: float, priorities: ndarray) -> Target:
    """That share of the labelled cells, or of their groups, and of each class."""
    places = target.places(priorities[target.rows])
    held_out = target.take(np.floor(fraction * (places + 1)) > np.floor(fraction * places))
    if len(held_out) < MIN_LABELLED:
        problem = f"{len(held_out)} labelled cells; {MIN_LABELLED}"
    elif (count := held_out.units.max() + 1) < MIN_GROUPS:
        problem = f"{count} groups; {MIN_GROUPS}"
    else:
        return held_out
    raise InputError(f"{spell('sample_split')} leaves {problem} are needed.", "sample_split")


def refit_without(mdata: MuData, reference: Reference, cells: ndarray, priorities: ndarray) -> Reference:
    """The recipes, the features and the fusion clusters stay those of the reference. Tags are left out."""
    model, stored = reference.model, reference.parameters
    stored |= {"weights": None, "pairs": reference.pairs and as_table(reference.pairs, reference.recipes)}
    recipes = {name: reference.recipes[name] for name in model.described_loadings}
    if missing := [name for name in recipes if name not in mdata.mod]:
        raise InputError(
            f"{spell('sample_split')} fits the factors again, and needs the modalities {missing}.", "sample_split"
        )
    # Refuses data that has been normalised since.
    for name in recipes:
        rows = cell_positions(mdata, name)
        read_cells(mdata, reference, sampled(priorities, CELLS_TO_CHECK, rows), [name])
    rest = part_of(mdata, reference, np.setdiff1d(np.arange(mdata.n_obs), cells), list(recipes))
    for name, recipe in recipes.items():
        adata = rest.mod[name]
        var = pd.DataFrame({"used": adata.var_names.isin(recipe.features[recipe.used])}, index=adata.var_names)
        layer = stored["layer"][name]
        x = adata.X if layer is None else adata.layers[layer]
        rest.mod[name] = AnnData(x, adata.obs[[]], var, layers={} if layer is None else {layer: x})
    arguments: dict[str, Any] = {
        k: {name: v[name] for name in recipes} if isinstance(v, dict) else v for k, v in stored.items()
    }
    clusters = [[name for name in model.ranks(cluster) if name in recipes] for cluster in range(len(model.priors))]
    arguments.update(modalities=list(recipes), fusion=clusters, dependence="cka", mask_var="used")
    arguments["normalize"] = {name: None if r.assay == "none" else r.assay for name, r in recipes.items()}
    refitted = fit_reference(rest, make_plan(rest, Parameters(**arguments)))[0]
    recipes = {name: _of_all(recipe, reference.recipes[name]) for name, recipe in refitted.recipes.items()}
    return replace(refitted, recipes=recipes)


def _of_all(recipe: Recipe, whole: Recipe) -> Recipe:
    """The cells that a query may prove to be are all of the reference's, and not the part that was fitted again."""
    places = pd.Index(whole.used).get_indexer(recipe.used)
    is_same = np.array_equal(recipe.features, whole.features) and (places >= 0).all()
    return replace(recipe, support=whole.support[places] if is_same and whole.support is not None else None)
