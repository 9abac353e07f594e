"""Results as CSV or TSV, with names that a spreadsheet leaves alone."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from mudata import MuData

from ..io.names import examples
from ..readers.spreadsheet import guard
from ..runtime.log import warn
from ..runtime.threads import row_blocks
from ..storage.entry import any_entry


def embedding_table(mdata: MuData, key: str) -> pd.DataFrame:
    owners = pd.Series(list(any_entry(mdata, key)["factor_modality"]))
    columns = [f"{name}_{number}" for name, number in zip(owners, owners.groupby(owners).cumcount(), strict=True)]
    return pd.DataFrame(mdata.obsm[f"X_{key}"], mdata.obs_names, columns)


def prediction_table(mdata: MuData, key: str, predictors: Sequence[str]) -> pd.DataFrame:
    parts = []
    for name in predictors:
        record = any_entry(mdata, key)["predictions"][name]
        parts.append(mdata.obs[list(record["obs"])])
        parts.extend(mdata.obsm[slot].add_prefix(f"{slot}_") for slot in record["obsm"])
    return pd.concat([*parts, mdata.obs[[f"{key}_novelty", f"{key}_is_novel"]]], axis=1)


def write_table(table: pd.DataFrame, path: Path, *, plain: bool, first: str = "sample") -> None:
    """Only text is guarded, so negative numbers stay numbers. The suffix chooses the separator.

    `first` is the heading of the index.
    """
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    changed: dict[str, None] = {}

    def field(name: str) -> str:
        if not plain and (guarded := guard(name)) != name:
            changed[name], name = None, guarded
        # Any separator is quoted, since a spreadsheet may split at another than ours.
        return '"' + name.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', name) else name

    header = [field(str(name)) for name in (first, *table.columns)]
    columns = [np.asarray(table.index, object), *(np.asarray(column) for _, column in table.items())]
    texts = {
        j: [field(value) if isinstance(value, str) else str(value) for value in column]
        for j, column in enumerate(columns)
        if column.dtype.kind not in "biuf"
    }
    # Excel takes a file for UTF-8 only if it is marked so.
    is_marked = not plain and not all("".join(names).isascii() for names in (header, *texts.values()))
    with path.open("w", encoding="utf-8-sig" if is_marked else "utf-8", newline="") as file:
        file.write(separator.join(header) + "\n")
        for step in row_blocks(len(table)):
            fields = [texts[j][step] if j in texts else c[step].astype(str).tolist() for j, c in enumerate(columns)]
            file.writelines(separator.join(row) + "\n" for row in zip(*fields, strict=True))
    if changed:
        warn(
            f"{len(changed)} names ({examples(list(changed))}) are written after an apostrophe, so that a spreadsheet "
            "keeps them as text. --plain-names writes them unchanged."
        )
