"""Ranks, forms of input and labels."""
