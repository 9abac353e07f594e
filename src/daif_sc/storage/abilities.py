"""What a stored model can do. Models of older formats keep their answers, so they lack what came later."""

from __future__ import annotations

from dataclasses import dataclass

from ..assays.recipes import Recipe
from ..core.fitted import Model


@dataclass(frozen=True)
class Abilities:
    """`imputes_from_features`: `impute` adds ridges on the other modalities' features to the posterior.
    `doubts_novel_cells`: `predict` lowers the confidence of cells that are unlike the reference's.
    `fits_ridge_share`: those ridges take a share that is fitted to the reference, and keep their intercept even where
    factors were borrowed.
    """

    imputes_from_features: bool
    doubts_novel_cells: bool
    fits_ridge_share: bool

    @classmethod
    def of(cls, model: Model, recipes: dict[str, Recipe]) -> Abilities:
        """Told from what the model holds, since an entry that is written again carries the present version."""
        since_format_2 = model.placements is not None
        before_format_3 = any(recipe.weighs_by_depth for recipe in recipes.values())
        return cls(since_format_2, since_format_2, before_format_3)
