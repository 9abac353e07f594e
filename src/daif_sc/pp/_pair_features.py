from __future__ import annotations

import os
from collections.abc import Sequence

import pandas as pd
from mudata import MuData

from ..genome.annotation import read_genes
from ..genome.pairs import WINDOW, choose_two, pair_table
from ..io.container import require_mudata
from ..runtime.arguments import whole_number
from ..runtime.errors import blames
from ..runtime.log import visible_log


@blames("mdata")
def pair_features(
    mdata: MuData,
    genes: str | os.PathLike[str] | pd.DataFrame | None = None,
    window: int = WINDOW,
    *,
    modalities: Sequence[str] | None = None,
) -> pd.DataFrame:
    """List the features that belong together: genes with the peaks near them, or with their antibodies.

    The table is what :func:`~daif_sc.tl.links` tests, and what lets :func:`~daif_sc.tl.integrate` tie modalities that
    share no cells. Antibodies are paired by name, with the usual aliases such as CD20 for MS4A1. See :doc:`/genome`.

    Parameters
    ----------
    mdata
        Only the names and `var` of its features are read.
    genes
        Where the genes lie: a GTF, GFF3 or BED file, gzipped or not; or a table, as a DataFrame or a file, with the
        columns `gene`, `chrom`, `start` and `end`, counted from 1. None takes the positions in `var`, which Cell
        Ranger ARC writes, and is what antibodies need.
    window
        A peak is paired with the genes whose bodies are less than this many bases away.
    modalities
        The two to pair. By default the genes with the peaks if the genes' positions are known, and else with the
        antibodies.

    Returns
    -------
    A table with the features in two columns named after their modalities, and the `distance` in bases between the peak
    and the gene's body: 0 inside it, and NaN for an antibody.

    Examples
    --------
    >>> pairs = daif.pp.pair_features(mdata, "genes.gtf.gz")
    >>> daif.tl.links(mdata, "rna", "atac", pairs=pairs)
    """
    window = whole_number("window", int(window) if isinstance(window, float) and not window % 1 else window, 0)
    first, second = choose_two(require_mudata(mdata), modalities, genes is not None)
    with visible_log():
        return pair_table(mdata, first, second, None if genes is None else read_genes(genes), window)
