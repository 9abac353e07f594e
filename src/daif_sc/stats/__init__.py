"""Tests and estimates on arrays, which know neither a model nor a MuData."""
