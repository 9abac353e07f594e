"""A modality on the model's scale, with all its features, for plots and for other tools."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from mudata import MuData
from numpy import ndarray

from ..assays.detection import detect_assay
from ..assays.matching import same_names
from ..assays.recipes import Recipe, apply, depths, describe, normalise
from ..assays.survey import Survey, survey
from ..core.data.block import Block, as_block
from ..core.data.design import Design
from ..core.data.modality import Modality
from ..io.columns import read_feature
from ..io.container import Source, read_source
from ..runtime.log import quietly
from ..storage.entry import load_reference, stored_entry, stored_layer

SCALES = {
    "rna": "log(1 + counts at median depth)",
    "atac": "log(1 + open / relative depth)",
    "adt": "log(1 + counts)",
    "none": "",
}


def _as_rows(block: Block) -> sp.csr_array:
    return block.tocsr().astype(np.float32)


@dataclass(frozen=True)
class Normaliser:
    """A `recipe` for all of the `source`'s features, with what a survey has `found` of it."""

    source: Source
    layer: str | None
    recipe: Recipe
    found: Survey

    @classmethod
    def of(cls, mdata: MuData, name: str, layer: str | None, key: str) -> Normaliser:
        """By the stored recipe while the matrix holds what that was for; otherwise as `integrate` would now choose."""
        entry = stored_entry(mdata, key) or {}
        source = read_source(mdata, name, layer := stored_layer(mdata, entry, name) if layer == "auto" else layer)
        found, stored = survey(name, source.chunks, allow_infinite=True), None
        if "model" in entry:
            stored = load_reference(mdata, key).recipes.get(name)
        with quietly():
            recipe = describe(source, found, detect_assay(source, found) or "none")
        if stored is not None and (
            stored.values == recipe.values or (found.is_whole and stored.values in ("whole", "counts"))
        ):
            columns, shares = same_names(stored, source), np.zeros(len(source.var))
            shares[columns[columns >= 0]] = stored.shares[columns >= 0]
            recipe = replace(stored, shares=shares) if shares.any() else recipe
        return cls(source, layer, recipe, found)

    @property
    def assay(self) -> str:
        return self.recipe.assay

    @cached_property
    def inverse_size(self) -> ndarray:
        size = depths(self.assay, self.source.chunks, self.found, self.recipe.shares) / self.recipe.depth
        return np.divide(1, size, out=np.zeros_like(size), where=size > 0)

    def modality(self) -> Modality:
        columns, design = np.arange(len(self.source.var)), Design.intercept(len(self.source.cells))
        return apply(self.recipe, self.source, self.found, self.recipe.shares, columns, design)

    def matrix(self) -> sp.csr_matrix:
        return sp.csr_matrix(self.modality().chunks.reduce(_as_rows, lambda parts: sp.vstack(list(parts), "csr")))

    def feature(self, mdata: MuData, feature: str) -> pd.Series:
        """For all cells, with NaN for those that lack the modality."""
        values, cells = read_feature(mdata, self.source.name, feature, self.layer), self.source.cells
        if self.assay != "none":
            block = as_block(values.to_numpy()[cells, None])
            values.iloc[cells] = normalise(self.assay, np.zeros(1, int), block, self.inverse_size).toarray()[:, 0]
        return values
