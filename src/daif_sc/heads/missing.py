"""Targets that are missing for a reason, so that the samples which have one misrepresent the rest."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import fdtrc

from ..core.data.sampling import sampled
from ..core.fitted import Model
from ..core.mixture.evidence import Sample
from ..runtime.log import warn
from .latents import Latents

SIGNIFICANCE = 1e-3
# The share of the variance of "has no target" that the factors must explain to matter.
MIN_EXPLAINED = 1 / 3
MAX_CELLS = 5000


def check_censoring(time: pd.Series, event: pd.Series) -> None:
    """Records often have a date of death and nothing else, and then only the dead are complete."""
    if (is_complete := (time.notna() & event.notna().to_numpy()).to_numpy()).all():
        return
    from scipy.stats import fisher_exact

    status = pd.to_numeric(event.astype(object), errors="coerce").astype(float).to_numpy()
    kept, lost = ([int(np.sum(status[rows] == flag)) for flag in (0, 1)] for rows in (is_complete, ~is_complete))
    # Without any censored sample, those that lack an event are presumably the censored.
    is_one_sided = not kept[0] and kept[1] and np.sum(~is_complete & (status != 1)) > kept[1] / 20
    if is_one_sided or fisher_exact([kept, lost]).pvalue < SIGNIFICANCE:
        has_too_many = is_one_sided or kept[1] * lost[0] > kept[0] * lost[1]
        kind, error = ("censored", "low") if has_too_many else ("events", "high")
        warn(
            f"{np.sum(~is_complete)} samples lack {time.name!r} or {event.name!r} and are left out, and they are more "
            f"often {kind} than the rest, of which {kept[0]} of {sum(kept)} are censored. Survival will come out too "
            f"{error}. A censored sample needs the event 0 and the time of its last follow-up, which is empty in a "
            "column like `days_to_death`."
        )


def check_labelled(model: Model, sample: Sample, rows: ndarray, priorities: ndarray, name: str) -> None:
    """Warn if the cells' factors tell which are the `rows` that have the target."""
    cells = sampled(priorities, MAX_CELLS)
    has = np.isin(cells, rows).astype(float)
    # Each factor costs a degree of freedom, and a few cells can stand apart by chance.
    if has.std() == 0 or min(has.sum(), len(has) - has.sum()) < len(has) / 20:
        return
    if len(has) < 2 * (factors := Latents.of(model, sample, cells).mean).shape[1]:
        return
    x, has = factors - factors.mean(0), has - has.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(x.astype(float), has)
    left, free = np.var(has - x @ coefficients) / has.var(), len(has) - 1 - rank
    explained = 1 - left * (len(has) - 1) / free
    if explained > MIN_EXPLAINED and fdtrc(rank, free, (1 - left) / rank * free / max(left, 1e-12)) < SIGNIFICANCE:
        warn(
            f"The {len(priorities) - len(rows)} cells without {name!r} are not a random part of the data: the factors "
            f"tell them from the rest (R² {explained:.2f}). They may be of a kind without a label, or below a limit of "
            "detection. The predictor never saw such cells, so its answers for them are doubtful."
        )
