"""Where genes lie, from a GTF, GFF3 or BED file or from a table.

The result has a row for each place of a gene: `gene`, `gene_id`, `chrom`, `start`, `end` and `strand`. Positions count
from 0 and exclude the end, as those of peaks do.
"""

from __future__ import annotations

import codecs
import csv
import os
import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ..io.names import examples
from ..readers.grid import read_grid
from ..readers.inputs import existing
from ..readers.limits import LIST, TABLE, blocks, measured_blocks, stream
from ..readers.numbers import MISSING_LABELS
from ..readers.table import parse_column
from ..runtime.errors import InputError, InputTypeError, blames, spell

# In lower case and without punctuation, as Ensembl, BioMart, UCSC, Bioconductor and scverse spell them.
HEADINGS = {
    "gene": "gene genename symbol genesymbol externalgenename hgncsymbol mgisymbol name2 name",
    "gene_id": "geneid geneids genestableid ensemblgeneid ensgene ensemblid id",
    "chrom": "chrom chr chromosome chromosomename chromosomescaffoldname seqname seqnames seqid contig",
    "start": "start genestart genestartbp startposition chromstart txstart",
    "end": "end geneend geneendbp endposition chromend txend stop",
    "strand": "strand",
}
_LIMITS = TABLE._replace(kind="an annotation", line_bytes=LIST.line_bytes)
_GFF = re.compile(r"(?m)^(?:\W*gff-version|[^#\t\n][^\t\n]*(?:\t[^\t\n]*){2}(?:\t\d+){2}\t[^\t\n]*\t[-+.?]\t[.012]\t)")
_BED = re.compile(r"\A(?:(?:#|track\b|browser\b).*\n|\s*\n)*\S+[ \t]+\d+[ \t]+\d+(?:\s|\Z)")
# Of these types of records, a file is read through the first that it has.
_LEVELS = r"(.*_|pseudo)?gene", r".*(transcript|rna)", r"exon|cds"
_NAME_KEYS = "gene_name", "gene_symbol", "gene", "Name"

Where = Callable[[Any], str]


def _spans(table: pd.DataFrame, where: Where, first: int) -> pd.DataFrame:
    """With `start` and `end` as checked numbers. The table counts from `first`, and `where` names one of its rows."""
    for side in "start", "end":
        # Which of the two marks parts the thousands shows in that positions are whole.
        readings = (parse_column(table[side], mark)[0] for mark in ".,")
        values = max(readings, key=lambda values: np.sum(values == np.rint(values)))
        if (wrong := ~((values == np.rint(values)) & (values >= 0) & (values < 2**40))).any():
            cell = str(table[side].iloc[wrong.argmax()])[:30]
            raise InputError(f"{where(table.index[wrong.argmax()])}: the {side} {cell!r} is not a position.")
        table = table.assign(**{side: values.astype(np.int64)})
    if (wrong := table["end"] < table["start"]).any():
        raise InputError(f"{where(wrong.idxmax())}: the end lies before the start. Give the lower position first.")
    return table.assign(start=table["start"] - first)


def _records(path: Path, fields: list[str], separator: str, needed: str) -> Iterator[pd.DataFrame]:
    """The lines that are no comments, in parts and indexed by their numbers. Each must reach the field `needed`."""
    pieces = (block.removeprefix(codecs.BOM_UTF8) for block in measured_blocks(path, _LIMITS))
    # A first line of full width lets pandas take shorter ones, and makes its index count lines from 1.
    text = stream(chain([b"#\t" * (len(fields) - 1) + b"#\n"], pieces))
    shape = {"names": fields, "usecols": fields, "skip_blank_lines": False, "chunksize": 50_000}
    plain = {"dtype": object, "quoting": csv.QUOTE_NONE, "encoding_errors": "replace", "na_filter": False}
    for part in pd.read_csv(text, sep=separator, **shape, **plain):
        sequences = part.index[part["chrom"] == "##FASTA"]
        part = part.loc[: sequences[0]] if len(sequences) else part
        skipped = [chrom for chrom in part["chrom"].unique() if re.match(r"#|track\b|browser\b|\s*$", chrom)]
        part = part[~part["chrom"].isin(skipped)]
        if (is_short := part[needed] == "").any():
            raise InputError(
                f"{path}, line {is_short.idxmax()} lacks field {fields.index(needed) + 1}, which names the gene. "
                "The file is incomplete or damaged, or lists no genes."
            )
        yield part
        if len(sequences):
            return


def _attribute(attributes: pd.Series, keys: tuple[str, ...]) -> pd.Series:
    """The value of the first key that a record has, as GTF writes it (`key "value"`) or GFF3 (`key=value`)."""
    found = pd.Series("", attributes.index, object)
    for key in keys:
        pattern = rf'^(?:(?:[^;"]|"[^"]*")*+;)*?\s*{key}(?:\s+"([^"]*)"|[ =]([^;]*))'
        values = attributes[found == ""].str.extract(pattern).fillna("")
        found[values.index] = values[0] + values[1].map(lambda value: unquote(value).strip())
    return found


def _read_gff(path: Path) -> pd.DataFrame:
    fields = ["chrom", "source", "type", "start", "end", "score", "strand", "frame", "attributes"]
    level, parts = len(_LEVELS) - 1, list[pd.DataFrame]()
    for part in _records(path, fields, "\t", "attributes"):
        for better, pattern in enumerate(_LEVELS[: level + 1]):
            if types := [kind for kind in part["type"].unique() if re.fullmatch(pattern, kind, re.IGNORECASE)]:
                rows = _spans(part[part["type"].isin(types)], lambda line: f"{path}, line {line}", 1)
                attributes = rows.pop("attributes")
                ids = _attribute(attributes, ("gene_id", "Parent", "ID")).str.replace("^gene[:-]", "", regex=True)
                rows = rows.assign(gene=_attribute(attributes, _NAME_KEYS), gene_id=ids)[list(HEADINGS)]
                level, parts = better, [*(parts if better == level else []), rows]
                break
    if not parts:
        raise InputError(f"{path} has no record of a gene, a transcript or an exon.")
    genes = pd.concat(parts).groupby(["gene", "gene_id", "chrom", "strand"], sort=False, as_index=False)
    return genes.agg({"start": "min", "end": "max"})


def _read_bed(path: Path) -> pd.DataFrame:
    parts = _records(path, ["chrom", "start", "end", "gene", "score", "strand"], r"\s+", "gene")
    return pd.concat([_spans(part, lambda line: f"{path}, line {line}", 0) for part in parts]).assign(gene_id="")


def known_columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Those that have one of the `HEADINGS`."""
    places = {re.sub(r"[\W_]", "", str(name)).lower(): j for j, name in reversed(list(enumerate(table.columns)))}
    found = {key: [places[word] for word in words.split() if word in places] for key, words in HEADINGS.items()}
    return {key: table.iloc[:, columns[0]] for key, columns in found.items() if columns}


def from_table(table: pd.DataFrame, what: str, where: Where, first: int = 1) -> pd.DataFrame:
    """Its index stands in for a column of names. Rows without a chromosome are left out."""
    columns = known_columns(table.reset_index(drop=True))
    if not columns.keys() & {"gene", "gene_id"} and table.index.dtype.kind not in "iuf":
        columns["gene"] = pd.Series(table.index)
    lacking = [key for key in ("chrom", "start", "end") if key not in columns]
    if lacking := lacking + ["gene"] * (not columns.keys() & {"gene", "gene_id"}):
        raise InputError(f"{what} lacks the columns {lacking}. It has {examples(table.columns, 12)}.")
    genes = pd.DataFrame(columns).reindex(columns=list(HEADINGS)).astype(object)
    genes = genes.where(genes.notna(), "").map(lambda cell: str(cell).strip())
    genes["chrom"] = genes["chrom"].str.removesuffix(".0")  # Numbers beside a missing value have become floats.
    return _spans(genes[~genes["chrom"].str.lower().isin(MISSING_LABELS)], where, first)


def _read_file(path: Path, encoding: str | None) -> pd.DataFrame:
    start = next(blocks(path, _LIMITS), b"")[:100_000].decode("utf-8-sig", "replace")
    if _GFF.search(start) or {".gtf", ".gff", ".gff3"} & set(path.suffixes[-2:]):
        return _read_gff(path)
    if _BED.match(start):
        return _read_bed(path)
    grid = read_grid(path, encoding)
    table = grid.text() if grid.corner else grid.text().set_axis(grid.names)
    return from_table(table, str(path), lambda row: f"{path}, line {grid.rows[row].line}")


@blames("genes")
def read_genes(genes: Any, encoding: str | None = None) -> pd.DataFrame:
    """From a path or a DataFrame."""
    if isinstance(genes, pd.DataFrame):
        found = from_table(genes, spell("genes"), lambda row: f"{spell('genes')}, row {genes.index[row]!r}")
    elif isinstance(genes, str | os.PathLike):
        found = _read_file(existing(Path(genes).expanduser()), encoding)
    else:
        kind = type(genes).__name__
        raise InputTypeError(f"{spell('genes')} must be a path, a DataFrame or None, not {kind}.")
    if found.empty:
        raise InputError(f"{spell('genes')} has no gene with a position.")
    strand = found["strand"].str.replace(r"^([-+]?)1(\.0)?$", lambda sign: sign[1] or "+", regex=True)
    return found.assign(strand=strand)[list(HEADINGS)].reset_index(drop=True)
