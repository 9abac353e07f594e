"""Modalities that share no cells, related through features that belong together."""
