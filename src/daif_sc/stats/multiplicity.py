"""P-values adjusted for the number of tests."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray


def adjusted(p_values: pd.Series) -> pd.Series:
    """By Benjamini and Hochberg's correction, among those that are not NaN."""
    from scipy.stats import false_discovery_control

    known = p_values.dropna()
    return pd.Series(false_discovery_control(known), known.index, float).reindex(p_values.index)


def simes(p_values: ndarray) -> float:
    """The p-value that none of these tests has an effect (Simes, 1986)."""
    return float(np.min(np.sort(p_values) * len(p_values) / np.arange(1, len(p_values) + 1)))
