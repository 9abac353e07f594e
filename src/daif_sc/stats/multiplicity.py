"""P-values adjusted for the number of tests."""

from __future__ import annotations

import pandas as pd


def adjusted(p_values: pd.Series) -> pd.Series:
    """By Benjamini and Hochberg's correction, among those that are not NaN."""
    from scipy.stats import false_discovery_control

    known = p_values.dropna()
    return pd.Series(false_discovery_control(known), known.index, float).reindex(p_values.index)
