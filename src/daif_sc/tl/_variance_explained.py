from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from mudata import MuData

from ..core.fitted import Model
from ..get._reading import factor_names, own_cells
from ..interpretation.sharing import Sharing, factor_signals
from ..io.container import cell_priorities, require_mudata
from ..runtime.arguments import one_of
from ..runtime.errors import blames
from ..runtime.threads import running
from ..storage.entry import load_reference


@blames("mdata")
def variance_explained(
    mdata: MuData, *, by: Literal["pair", "modality", "factor"] = "pair", key: str = "daif"
) -> pd.DataFrame:
    """Tell how much of each modality's signal the others predict, and how it divides among its factors.

    A modality's *signal* is the variance that its factors give to its features, each in units of its noise. Noise is
    no part of it, so a share can reach 1 however sparse the data is. Between modalities, technical factors are left
    out too. Predictions come from a kernel ridge on up to 10,000 paired cells, each held out in turn, so unrelated
    modalities get about 0 in any fusion cluster.

    Parameters
    ----------
    mdata
        A MuData that went through :func:`~daif_sc.tl.integrate`. It is not changed.
    by
        Which of the three tables to return.
    key
        The `key_added` of the integration.

    Returns
    -------
    A table of shares between 0 and 1. They are NaN where under 10 cells are paired, or those show no signal.

    `by="pair"`
        At row `a` and column `b`, the share of `b`'s signal that `a` alone predicts. On the diagonal, the share that
        a modality recovers through its own noise.
    `by="modality"`
        For each modality, the share that all others together predict (`shared`), the share that measuring it adds
        (`unique`), and the rest, which is lost in noise (`unresolved`). That is all of a modality that was left out.
    `by="factor"`
        For each factor its `modality`, its `share` of that modality's signal, its `signal_to_noise` in a typical
        cell, and whether it `is_borrowed`: under its modality's noise edge, and found through another modality or
        through the cell states. One that `is_technical` mostly follows depth or antibody background.

    Examples
    --------
    >>> daif.tl.variance_explained(mdata).loc["rna", "atac"]  # how much of ATAC does RNA tell?
    >>> daif.tl.variance_explained(mdata, by="modality").loc["atac", "unique"]  # was ATAC worth measuring?
    """
    if one_of("by", by, ["pair", "modality", "factor"]) == "factor":
        return _by_factor(load_reference(require_mudata(mdata), key).model)
    with running():
        reference, sample = own_cells(mdata, key)
        sharing = Sharing(reference.model, sample, cell_priorities(mdata, reference.parameters["rng"]))
        return _by_pair(sharing) if by == "pair" else _by_modality(sharing)


def _by_pair(sharing: Sharing) -> pd.DataFrame:
    names = list(sharing.model.modalities)
    shares = [[sharing.own(b) if a == b else sharing.split(b, [a])[0] for b in names] for a in names]
    return pd.DataFrame(shares, pd.Index(names, name="from"), pd.Index(names, name="of"))


def _by_modality(sharing: Sharing) -> pd.DataFrame:
    names = list(sharing.model.modalities)
    shares = [sharing.split(name, [other for other in names if other != name]) for name in names]
    table = pd.DataFrame(shares, pd.Index(names, name="modality"), ["shared", "unique"])
    table = table.reindex(pd.Index(list(sharing.model.spectra), name="modality"), fill_value=0.0)
    return table.assign(unresolved=(1 - table["shared"] - table["unique"]).clip(lower=0))


def _by_factor(model: Model) -> pd.DataFrame:
    tables = []
    for name, fitted in model.modalities.items():
        signals, is_borrowed = factor_signals(model, name), np.arange(fitted.rank) >= fitted.rank - fitted.n_borrowed
        columns = {"share": signals / signals.sum(), "signal_to_noise": signals, "is_borrowed": is_borrowed}
        index = pd.Index(factor_names(name, fitted.rank), name="factor")
        tables.append(pd.DataFrame({"modality": name, **columns, "is_technical": fitted.is_technical}, index))
    return pd.concat(tables)
