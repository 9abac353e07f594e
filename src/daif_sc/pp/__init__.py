"""Preprocessing beyond scanpy's and muon's."""

from ._by_sample import by_sample
from ._filter_missing import filter_missing
from ._m_values import m_values
from ._pair_features import pair_features
from ._pop_feature import pop_feature

__all__ = ["by_sample", "filter_missing", "m_values", "pair_features", "pop_feature"]
