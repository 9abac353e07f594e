"""What the core is told besides the data."""

from __future__ import annotations

from dataclasses import dataclass, field

from .data.modality import Options
from .fusion.clustering import Rule
from .fusion.dependence import Measure


@dataclass(frozen=True)
class Settings:
    """The user's choices for a fit. In what `is_cohort`, a row is a patient or a sample, and not a cell."""

    options: dict[str, Options]
    fusion: Rule
    measure: Measure
    prior: str
    n_iter: int
    seed: int
    repair: bool
    weights: dict[str, float] = field(default_factory=dict)
    is_cohort: bool = False
