"""One Matrix Market matrix with its lists of barcodes and features."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.io import mminfo, mmread

from ..runtime.errors import InputError
from .limits import LIST, MB, Limits, blocks, stream
from .text import read_lines

_MATRIX = Limits("a matrix", MB, math.inf, math.inf)
# For comments and blank lines.
SPARE_LINES = 100_000


def _entries(path: Path) -> list[str]:
    return [line for line in read_lines(path, None, LIST, names_encoding=False) if line.strip()]


def _features(path: Path) -> pd.DataFrame:
    is_bed = ".bed" in path.suffixes
    rows = [line.split("\t", 6)[:6] for line in _entries(path) if not (is_bed and line.startswith("#"))]
    if not rows:
        raise InputError(f"{path} is empty.")
    needed = 3 if is_bed else min(max(map(len, rows)), 3)
    if short := next((row for row in rows if len(row) < needed), None):
        raise InputError(f"{path}: the line of {short[0][:30]!r} lacks some of the {needed} fields between tabs.")
    fields = pd.DataFrame(rows, dtype=object)
    if is_bed:
        return pd.DataFrame({"feature_types": "Peaks"}, index=fields[0] + ":" + fields[1] + "-" + fields[2])
    var = pd.DataFrame({"gene_ids": fields[0], "feature_types": fields.get(2, "Gene Expression")})
    if 5 in fields:  # Cell Ranger ARC's positions, in the form in which its .h5 file has them.
        interval = fields[3] + ":" + fields[4] + "-" + fields[5]
        var["interval"] = interval.where(fields[3].fillna("") != "", "NA").fillna("NA")
    return var.set_axis(pd.Index(fields.get(1, fields[0])))


def _as_real(path: Path, limits: Limits) -> Iterator[bytes]:
    """scipy reads a value as far as its type allows, and so takes 1.5, 1e3 and 1,5 for the integer 1."""
    for index, block in enumerate(blocks(path, limits)):
        values = block
        if not index:
            block = re.sub(rb"(?i)\A(%+MatrixMarket\s+\w+\s+\w+\s+)integer", rb"\1real", block)
            values = re.sub(rb"(?m)^[ \t]*%.*", b"", block)
        if b"," in values:
            raise InputError(f"{path} has a comma among its values. Write them with a decimal point.")
        yield block


def _values(path: Path, entries: int) -> sp.csr_matrix:
    limits = _MATRIX._replace(kind=f"a matrix of {entries:,} entries", lines=2 * entries + SPARE_LINES)
    try:
        return sp.csr_matrix(mmread(stream(_as_real(path, limits))).T, dtype=np.float32)
    except MemoryError:
        # The arrays are sized by the header, which may be what is wrong.
        lines = sum(block.count(b"\n") for block in blocks(path, limits))
        if lines < entries:
            raise InputError(
                f"{path}: the header announces {entries:,} entries, but the file has {lines:,} lines. Copy it again."
            ) from None
        raise


def read_mtx(matrix: Path, barcodes: Path, features: Path) -> AnnData:
    """Unlike scanpy's reader, this takes every version's files, and checks the header before it trusts it."""
    n_features, n_cells, entries, _, field, _ = mminfo(BytesIO(next(blocks(matrix, _MATRIX), b"")))
    cells, var = [line.partition("\t")[0] for line in _entries(barcodes)], _features(features)
    if (n_cells, n_features) != (len(cells), len(var)):
        is_turned = (n_features, n_cells) == (len(cells), len(var))
        raise InputError(
            f"{matrix} has {n_cells} cells and {n_features} features by its header, but {barcodes.name} lists "
            f"{len(cells)} and {features.name} lists {len(var)}. "
            + ("Its rows must be the features." if is_turned else "The three must be of one run, without headings.")
        )
    if entries > n_cells * n_features:
        raise InputError(
            f"{matrix}: the header announces {entries:,} entries, more than {n_cells} cells and {n_features} features "
            "have room for. Copy it again."
        )
    if field == "complex":
        raise InputError(f"{matrix} holds complex numbers, not counts.")
    return AnnData(_values(matrix, entries), pd.DataFrame(index=np.array(cells, object)), var.rename_axis(None))
