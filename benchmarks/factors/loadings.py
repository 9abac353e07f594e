"""Whether a sparse prior on the loadings pays on counts."""

from __future__ import annotations

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from unittest.mock import patch

from daif_sc.core import amp, sharing
from daif_sc.core.mixture.posterior import Mixture

from ..common.data import at_hand
from ..common.methods import embed
from ..common.neighbours import accuracy
from ..common.report import row, table
from .cells import ATLAS, labelled
from .ranks import MAX_CELLS

SETS = {"zeisel_47_types": "cell_type_fine", "atac_granja_marrow": "cell_type"}
VARIANTS: dict[str, AbstractContextManager] = {
    "the default": nullcontext(),
    "a Gaussian prior on the loadings": patch.object(
        amp, "fit_loading_prior", lambda own, _: Mixture.standard(own.dim)
    ),
    "no factors from cell states": patch.object(sharing, "LEAST_SHIFT", float("inf")),
}


def run(args: Namespace) -> None:
    columns = at_hand(args.data, SETS)
    table("Signal under the edge", "Neighbour accuracy.", ["variant", ATLAS, *(f"`{name}`" for name in columns)])
    sets = [labelled(args.data, name, column, MAX_CELLS) for name, column in ({ATLAS: ""} | columns).items()]
    for label, variant in VARIANTS.items():
        with variant:
            row(label, *(f"{accuracy(embed(mdata, 'daif'), truth):.3f}" for mdata, truth in sets))
