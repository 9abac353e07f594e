"""Results as labelled tables, and the model by itself."""

from ._factors import factors
from ._importance import importance
from ._loadings import loadings
from ._model import model
from ._normalized import normalized
from ._programs import programs

__all__ = ["factors", "importance", "loadings", "model", "normalized", "programs"]
