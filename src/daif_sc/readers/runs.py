"""Where Cell Ranger's pipelines leave their matrices, and the files that go with them."""

from __future__ import annotations

import os
import re
from pathlib import Path

from ..io.names import examples
from ..runtime.errors import InputError

_PARTS = ("matrix.mtx",), ("barcodes.tsv",), ("features.tsv", "genes.tsv", "peaks.bed")
# `aggr`, and `multi` for each sample, add the level "count".
_LEVELS = "", "outs", "count", "outs/count"
_FILTERED = (
    "filtered_feature_bc_matrix",
    "filtered_peak_bc_matrix",
    "sample_filtered_feature_bc_matrix",
    "sample_feature_bc_matrix",
)
# Up to version 2, these hold a folder for each genome.
_BY_GENOME = "filtered_gene_bc_matrices", "filtered_gene_bc_matrices_mex"
_ATAC = {"annotation": ("peak_annotation.tsv", "peak_annotation.tsv.gz"), "fragments": ("fragments.tsv.gz",)}
_SHEETS = "aggregation.csv", "aggregation_csv.csv", "aggr.csv"
_MATRIX_NAME = re.compile(r"(.*?)(?:filtered|raw)_(?:feature|peak)_bc_matrix(?:\.h5)?")


def _has_matrix(folder: Path) -> bool:
    return any(not path.name.startswith(".") for path in folder.glob("*matrix.mtx*"))


def _inside(folder: Path, names: tuple[str, ...]) -> list[Path]:
    """The folders in any folder of these names, which may be `folder` itself."""
    parents = [folder] if folder.resolve().name in names else [folder / at / name for at in _LEVELS for name in names]
    return [path for parent in parents if parent.is_dir() for path in sorted(parent.iterdir()) if path.is_dir()]


def _filtered(folder: Path) -> Path | None:
    """The folder or the .h5 file of the barcodes that were called cells."""
    places = [folder / level / name for level in _LEVELS for name in _FILTERED]
    if found := next(filter(_has_matrix, [folder, *places]), None):
        return found
    genomes = list(filter(_has_matrix, _inside(folder, _BY_GENOME)))
    if len(genomes) > 1:
        raise InputError(
            f"{folder} has a matrix for each of the genomes {examples([path.name for path in genomes])}. "
            f"Give the folder of one, such as {genomes[0]}."
        )
    files = [place.with_suffix(".h5") for place in places]
    files += [folder / level / "filtered_gene_bc_matrices_h5.h5" for level in _LEVELS]
    return genomes[0] if genomes else next(filter(Path.is_file, files), None)


def find_matrices(path: Path) -> dict[str, Path]:
    """Each matrix's folder or .h5 file, by sample for a `multi` run, and otherwise under an empty name."""
    if not path.is_dir():
        return {"": path}
    # Version 10 also writes a matrix of all samples, which does not say whose a cell is.
    samples = {folder.name: place for folder in _inside(path, ("per_sample_outs",)) if (place := _filtered(folder))}
    if samples:
        return samples
    if found := _filtered(path):
        return {"": found}
    marks = {"experiment.xenium": "Xenium", "binned_outputs": "Visium HD", "square_008um": "Visium HD"}
    if kind := next((kind for name, kind in marks.items() for at in _LEVELS[:2] if (path / at / name).exists()), None):
        raise InputError(
            f"{path} is the folder of a {kind} run. Read it with spatialdata-io, which keeps its positions and images, "
            "and integrate its table. For the counts alone, give the .h5 file of its matrix."
        )
    levels = (*_LEVELS, "multi/count", "outs/multi/count")
    if raw := [place for level in levels for place in sorted((path / level).glob("raw_*_bc_matri*"))]:
        raise InputError(
            f"{path} has no filtered matrix, only {raw[0]}, which includes empty droplets. To use that, give its path."
        )
    raise InputError(
        f"{path} is not the Cell Ranger folder of a run or a matrix. Give the folder that holds outs, or the one with "
        "matrix.mtx, barcodes.tsv and features.tsv."
    )


def matrix_files(place: Path) -> list[Path]:
    """An .h5 file, or the matrix, the barcodes and the features. Their names may have a prefix, as they do in GEO."""
    if not place.is_dir():
        return [place]
    files = []
    for endings in _PARTS:
        found = sorted(
            path
            for path in place.iterdir()
            if path.name.removesuffix(".gz").endswith(endings) and not path.name.startswith(".")
        )
        if len({path.name.removesuffix(".gz") for path in found}) != 1:
            raise InputError(
                f"{place} is not the Cell Ranger folder of one sample: it has {len(found)} files like "
                f"{endings[0]}(.gz). Give the folder with matrix.mtx, barcodes.tsv and features.tsv."
            )
        files.append(found[0])
    return files


def atac_files(place: Path) -> dict[str, Path]:
    """The "annotation" and the "fragments" of a matrix. They must have its prefix, since samples may share a folder."""
    starts = []
    if place.is_dir():
        starts.append((place, matrix_files(place)[0].name.rpartition("matrix.mtx")[0]))
    whole = place.absolute()
    if named := _MATRIX_NAME.fullmatch(whole.name):
        starts.append((whole.parent, named[1]))
    found: dict[str, Path] = {}
    for role, names in _ATAC.items():
        paths = (at / f"{prefix}{arc}{name}" for at, prefix in starts for arc in ("atac_", "") for name in names)
        if path := next(filter(os.path.isfile, paths), None):
            found[role] = path
    return found


def positions_beside(place: Path) -> Path | None:
    """Those of Visium's spots or Xenium's cells."""
    patterns = "spatial/tissue_positions*", "experiment.xenium"
    return next((path for pattern in patterns for path in place.absolute().parent.glob(pattern)), None)


def sample_sheet(place: Path) -> Path | None:
    """The list of the samples that `aggr` joined into this matrix."""
    whole = place.absolute()
    folder = whole.parent.parent if whole.parent.name in ("count", *_BY_GENOME) else whole.parent
    is_from_run = whole.name.removesuffix(".h5") in _FILTERED or whole.parent.name in _BY_GENOME
    return next(filter(Path.is_file, (folder / name for name in _SHEETS if is_from_run)), None)


def run_files(path: Path) -> list[Path]:
    """Every file that is read or referred to."""
    places = find_matrices(path).values()
    files = [
        file for place in places for file in (*matrix_files(place), *atac_files(place).values(), sample_sheet(place))
    ]
    return [file for file in files if file is not None]
