from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from mudata import MuData

from ..interpretation.importance import feature_effects
from ..io.container import require_mudata
from ..runtime.arguments import one_of
from ..runtime.errors import InputError, blames
from ..storage.entry import load_predictor, load_reference
from ._reading import feature_names


@blames("mdata")
def importance(
    mdata: MuData, name: str = "prediction", *, by: Literal["feature", "modality"] = "feature", key: str = "daif"
) -> pd.DataFrame:
    """Get the features, or the modalities, that drive a linear predictor.

    The predictor is written as a linear function of the features of a cell that has every modality. That includes its
    terms on residual features, and leaves out its covariates. Features that vary together divide their part among
    them. The table describes the predictor, and does not say that it predicts well.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.fit_predictor` with `head="linear"`.
    name
        The predictor's name.
    by
        A row for each feature that the model uses, or for each modality.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table with the most important rows first. For labels it has the rows of each `class` in turn, against the mean of
    all classes; for two labels, only those of the second against the first.

    `modality`, `feature`
        What the row is about.
    `coefficient`
        The change of the value, the logit or the log-risk for one sd of the normalised feature.
    `importance`
        The share of the variance of that output. Shares add up to 1, and one that corrects for others can be negative.
    """
    one_of("by", by, ["feature", "modality"])
    trained = load_predictor(require_mudata(mdata), key, name)
    if trained.predictor.head.network is not None:
        raise InputError(f"The predictor {name!r} is a network. Fit one with `head='linear'` to interpret it.", "name")
    reference, classes = trained.reference or load_reference(mdata, key), trained.predictor.classes
    effects, tables = feature_effects(reference.model, trained.predictor), []
    for output, label in enumerate((classes[1:] if len(classes) == 2 else classes).tolist() or [None]):
        table = pd.DataFrame(
            {
                "modality": [modality for modality, (part, _) in effects.items() for _ in range(len(part))],
                "feature": np.concatenate([feature_names(reference, modality) for modality in effects]),
                "coefficient": np.concatenate([slopes[:, output] for slopes, _ in effects.values()]),
                "importance": np.concatenate([shares[:, output] for _, shares in effects.values()]),
            }
        )
        if by == "modality":
            table = table.groupby("modality", as_index=False)[["importance"]].sum()
        if label is not None:
            table.insert(0, "class", label)
        tables.append(table.sort_values("importance", ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)
