"""Plots of an integration, its diagnostics and its predictions."""

from ._affinity import affinity
from ._associations import associations
from ._comparison import comparison
from ._convergence import convergence
from ._dendrogram import dendrogram
from ._factors import factors
from ._heatmap import heatmap
from ._loadings import loadings
from ._locus import locus
from ._markers import markers
from ._prediction import prediction
from ._programs import programs
from ._scree import scree
from ._survival import survival
from ._umap import umap
from ._variance_explained import variance_explained
from ._volcano import volcano

__all__ = [
    "affinity",
    "associations",
    "comparison",
    "convergence",
    "dendrogram",
    "factors",
    "heatmap",
    "loadings",
    "locus",
    "markers",
    "prediction",
    "programs",
    "scree",
    "survival",
    "umap",
    "variance_explained",
    "volcano",
]
