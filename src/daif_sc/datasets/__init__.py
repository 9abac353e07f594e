"""Two real data sets, which are fetched once, and two simulated ones."""

from ._covid import covid
from ._paper_simulation import paper_simulation
from ._teaseq import teaseq
from ._teaseq_like import teaseq_like

__all__ = ["covid", "paper_simulation", "teaseq", "teaseq_like"]
