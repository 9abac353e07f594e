"""What is kept of a fit: the reference."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy import ndarray

from ..assays.recipes import Recipe
from ..core.fitted import Model
from ..interpretation.programs import Rotation
from .abilities import Abilities


@dataclass(frozen=True)
class Terms:
    """What the terms of a design stand for: the intercept, each key's `batches`, then the standardised `covariates`."""

    batches: dict[str, ndarray]
    covariates: ndarray
    centres: ndarray
    spreads: ndarray

    @property
    def labels(self) -> list[str]:
        return ["", *(label for labels in self.batches.values() for label in labels), *self.covariates]

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def covariate_terms(self) -> range:
        return range(self.size - len(self.covariates), self.size)

    @property
    def columns(self) -> list[str]:
        """The obs columns that they come from."""
        return [*self.batches, *self.covariates]

    def first(self, key: str) -> int:
        """The term of a key's first batch."""
        keys = list(self.batches)
        return 1 + sum(len(self.batches[earlier]) for earlier in keys[: keys.index(key)])


@dataclass(frozen=True)
class Programs:
    """A `rotation` of the factors, and for each of its programs what `get.programs` tells."""

    rotation: Rotation
    names: ndarray
    kinds: ndarray
    shares: ndarray
    reproducibility: ndarray
    is_reproducible: ndarray

    def table(self) -> pd.DataFrame:
        columns = {"kind": self.kinds, "share": self.shares, "reproducibility": self.reproducibility}
        return pd.DataFrame(columns | {"is_reproducible": self.is_reproducible}, pd.Index(self.names, name="program"))


@dataclass(frozen=True)
class Pairs:
    """Features of two `modalities` that belong together: their `places` as (pairs, 2), and their `distances`."""

    modalities: ndarray
    places: ndarray
    distances: ndarray


@dataclass(frozen=True)
class Reference:
    """All that is needed to map new cells. `arguments` is the JSON of those that `integrate` ran with.

    `model_id` ties slots to the model that wrote them. It is made once and then trusted, so it outlasts migrations.
    """

    recipes: dict[str, Recipe]
    terms: Terms
    model: Model
    arguments: str
    model_id: str
    programs: Programs | None = None
    pairs: tuple[Pairs, ...] | None = None

    @property
    def abilities(self) -> Abilities:
        return Abilities.of(self.model, self.recipes)

    @property
    def parameters(self) -> dict[str, Any]:
        return json.loads(self.arguments)


def new_model_id(model: Model) -> str:
    digest = hashlib.sha256()
    for array in [fitted.loadings for fitted in model.modalities.values()] + [prior.means for prior in model.priors]:
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]
