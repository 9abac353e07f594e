"""Labels as text, so that a batch, a donor or a level keeps its name whatever type its column has."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray


def label_name(value: Any) -> str:
    """Aligning a column to more cells turns the label 1 into 1.0; it must keep its name."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def label_codes(column: pd.Series) -> tuple[ndarray, ndarray]:
    """Each row's place among the sorted labels, or -1 where it has none; and those labels."""
    codes, values = pd.factorize(column)
    labels, places = np.unique(np.array([label_name(value) for value in values], object), return_inverse=True)
    return np.r_[places, -1][codes], labels


def find_labels(labels: ndarray, known: ndarray) -> ndarray:
    """Their places among the `known` ones, or -1. One that another program wrote as 1.0 or TRUE is found too."""

    def plain(label: str) -> str:
        return label.lower() if label.lower() in ("true", "false") else re.sub(r"^(-?\d+)\.0$", r"\1", label)

    places = pd.Index(known, dtype=object).get_indexer(labels)
    free = {plain(label): place for place, label in enumerate(known) if place not in places}
    return np.array([free.get(plain(name), -1) if at < 0 else at for name, at in zip(labels, places, strict=True)], int)
