"""What a stored model can do. Models of older formats keep their answers, so they lack what came later."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..assays.recipes import Recipe
from ..core.fitted import Model
from ..core.mixture.evidence import Evidence, Sample, columns_by_name
from ..core.mixture.subsample import KEPT_CELLS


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


def drawn_cells(model: Model) -> Sample:
    """Typical cells drawn from the priors. They stand in for the `kept` ones in a model that has none."""
    rng, evidence = np.random.default_rng(0), {}
    for cluster, prior in enumerate(model.priors):
        counts = rng.multinomial(KEPT_CELLS, prior.weights / prior.weights.sum())
        components = zip(prior.means, prior.untied().covariances, counts, strict=True)
        factors = rng.permutation(np.vstack([rng.multivariate_normal(*part) for part in components]))
        for name, span in columns_by_name(model.ranks(cluster)).items():
            precision = model.modalities[name].loadings.T @ model.modalities[name].loadings
            noise = rng.multivariate_normal(np.zeros(len(precision)), precision, KEPT_CELLS)
            evidence[name] = Evidence.scaled(factors[:, span] @ precision + noise, precision)
    return Sample(evidence, dict.fromkeys(evidence, np.arange(KEPT_CELLS)), KEPT_CELLS)
