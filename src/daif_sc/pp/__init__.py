"""Preprocessing beyond scanpy's and muon's."""

from ._by_sample import by_sample
from ._filter_missing import filter_missing
from ._m_values import m_values
from ._pop_feature import pop_feature

__all__ = ["by_sample", "filter_missing", "m_values", "pop_feature"]
