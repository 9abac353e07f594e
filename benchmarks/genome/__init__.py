"""Pairs of features: tested links, and modalities of different cells."""
