"""From a user's files to one MuData."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from mudata import MuData

from ..assays.detection import assay_of_name
from ..checks.spelling import check_spelling, near_matches
from ..checks.tags import is_tag_name
from ..io.container import assemble
from ..io.names import examples
from ..runtime.errors import InputError, either, spell
from ..runtime.log import logger, warn
from . import cellranger
from .barcodes import as_cells, join_to_cells, without_wells
from .hdf5 import check_raw, closing, proteins_in_obsm, read_as, read_h5mu
from .metadata import column_name, read_metadata
from .orientation import orient
from .runs import run_files
from .table import Dialect, read_table


class Input(NamedTuple):
    """A path, and the modality's name if the user gave one."""

    name: str | None
    path: Path

    @property
    def kind(self) -> str:
        suffix = self.path.suffix.lower()
        return "run" if self.path.is_dir() else {".h5": "run", ".h5ad": "h5ad", ".h5mu": "h5mu"}.get(suffix, "table")

    @property
    def modality(self) -> str:
        return self.name or Path(self.path.stem if self.path.suffix.lower() == ".gz" else self.path.name).stem

    @property
    def files(self) -> list[Path]:
        return run_files(self.path) if self.kind == "run" else [self.path]


def existing(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    return path


def locate(argument: str) -> Input:
    """A path may hold "=", as in the folders of a parameter sweep, so one that exists is never split."""
    name, _, rest = argument.partition("=")
    if not name.strip(".") or not rest or "/" in name or os.path.exists(argument):
        return Input(None, existing(Path(argument)))
    # Shells do not expand "~" after "name=".
    return Input(name, existing(Path(os.path.expanduser(rest))))


def by_name(flag: str, pairs: Sequence[tuple[str, Any]], names: Collection[str]) -> dict[str, Any]:
    """A repeated `[NAME=]VALUE` flag as a dict by modality. A value without a name serves for the rest."""
    values = dict(pairs)
    if unknown := [name for name in values if name and name not in names]:
        raise InputError(f"{flag} names {examples(unknown)}, but the choice is {examples(list(names), 20) or 'empty'}.")
    return {name: values.get(name, values.get("")) for name in names if name in values or "" in values}


def _naming(name: str) -> str:
    return either(python=f"`{name}=path`", shell=f"{name}=PATH")


def _read_matrices(source: Input, wants_proteins: bool) -> dict[str, AnnData]:
    proteins = None
    if source.kind == "h5ad":
        adata = read_as("an .h5ad file", read_h5ad, source.path)
        types = set(adata.var.get("feature_types", ()))
        proteins = proteins_in_obsm(source.path, adata) if wants_proteins and "Antibody Capture" not in types else None
        # The command's flags may name the modality by its file, as they did before antibodies were taken out.
        name = source.modality if proteins is None else either(python="rna", shell=source.modality)
        parts = cellranger.split_by_type(adata) if types else {name: adata}
    else:
        parts = cellranger.read_run(source.path)
    if not parts:
        raise InputError(f"{source.path} has no features.")
    for part in parts.values():
        if part.obs_names.has_duplicates:
            repeated = examples(part.obs_names[part.obs_names.duplicated()].unique())
            raise InputError(
                f"{source.path} has duplicate cell names ({repeated}). Make them unique, for example by adding the "
                "sample's name."
            )
    if source.name and len(parts) > 1:
        raise InputError(f"{source.path} holds the modalities {list(parts)}. Give it without '{source.name}='.")
    parts = {source.name or name: part for name, part in parts.items()}
    return parts if proteins is None else parts | {"adt": proteins}


def _from_table(path: Path, table: pd.DataFrame) -> AnnData:
    if table.index.has_duplicates:
        repeated = examples(table.index[table.index.duplicated()].unique())
        raise InputError(f"{path} lists the samples {repeated} more than once. Rename or merge them.")
    x = np.require(table.to_numpy(), requirements=["C", "W"])
    return AnnData(x, pd.DataFrame(index=table.index), pd.DataFrame(index=table.columns))


def _combine(
    inputs: Sequence[Input],
    dialect: Dialect,
    samples_in: Sequence[tuple[str, str]],
    read_obs: Callable[[Sequence[pd.Index]], pd.DataFrame | None],
    features: Mapping[str, Iterable[str]],
) -> tuple[MuData, pd.DataFrame | None]:
    """The data and the metadata. Each helps to find the samples' names in the other."""
    paths: dict[str, Path] = {}
    tables: dict[str, pd.DataFrame] = {}
    matrices: dict[str, AnnData] = {}
    named = [source.modality for source in inputs if source.name or source.kind == "table"]
    cells, are_called = None, False
    has_proteins = any(assay_of_name(name) == "adt" and not is_tag_name(name) for name in named)
    for source in inputs:
        if source.kind == "table":
            tables[source.modality] = read_table(source.path, dialect)
        parts = {} if source.kind == "table" else _read_matrices(source, not has_proteins)
        if parts and (source.kind == "run" or cells is None):
            cells, are_called = next(iter(parts.values())).obs_names, source.kind == "run"
        for name in parts or [source.modality]:
            if name == "." or re.search("[\ud800-\udfff]", name):
                raise InputError(
                    f"{name!r} cannot be stored as a modality's name. Give another with {_naming('NAME')}."
                )
            if name in paths:
                raise InputError(
                    f"{paths[name]} and {source.path} are both the modality {name!r}. Name them apart with "
                    f"{_naming('NAME')}; if they are samples of one modality, concatenate them first."
                )
            paths[name] = source.path
        matrices |= parts
    given = by_name(spell("samples_in"), samples_in, tables)
    for name, table in tables.items():
        if cells is not None and (joined := join_to_cells(name, table, cells, are_called)) is not None:
            tables[name], given[name] = joined, "rows"
    samples = [adata.obs_names for adata in matrices.values()]
    obs = read_obs(samples + [axis for table in tables.values() for axis in table.axes])
    samples += [] if obs is None else [obs.index]
    for name, table in orient(tables, given, samples, features).items():
        matrices[name] = _from_table(paths[name], table)
    for name, adata in matrices.items():
        if len(repeated := adata.var_names[adata.var_names.duplicated()].unique()):
            logger.info(f"{name}: numbered the repeats of {len(repeated)} feature names ({examples(repeated)})")
            # Categories could not take the new names.
            adata.var.index = adata.var.index.astype(object)
            adata.var_names_make_unique()
    with warnings.catch_warnings(action="ignore"):  # Of antibodies that are named as their genes.
        mdata = assemble({name: matrices[name] for name in paths})
    if lacking := [f"{name} lacks {count}" for name in paths if (count := mdata.n_obs - matrices[name].n_obs)]:
        logger.info(f"of the {mdata.n_obs} samples, {', '.join(lacking)}")
        check_spelling({name: matrices[name].obs_names for name in paths})
    return mdata, obs


def unmatched(mdata: MuData, modalities: Sequence[str]) -> str | None:
    """Say so if a modality has no sample in common with any other, which mostly comes from two spellings."""
    cells = {name: mdata.mod[name].obs_names for name in modalities if name in mdata.mod}
    for name, samples in cells.items():
        others = [other for other in cells if other != name]
        if others and not any(samples.isin(cells[other]).any() for other in others):
            return (
                f"{name!r} shares no sample with another modality: it has {examples(samples, 2)}, and {others[0]!r} "
                f"has {examples(cells[others[0]], 2)}. Spell the names alike, and check {spell('samples_in')}."
            )
    return None


def _annotate(mdata: MuData, obs: pd.DataFrame, path: Path) -> None:
    if (spelt_alike := as_cells(str(path), obs.index, mdata.obs_names)) is not None and spelt_alike.is_unique:
        obs = obs.set_axis(spelt_alike)
    listed = mdata.obs_names.isin(obs.index)
    if not listed.any():
        raise InputError(
            f"{path} names none of the samples: its first column has {examples(obs.index, 3)}, and the data has "
            f"{examples(mdata.obs_names, 3)}. It needs a row for each sample, and a column of their names."
        )
    if not listed.all():
        near = near_matches(mdata.obs_names, obs.index)
        warn(f"{path} has no row for {np.sum(~listed)} samples ({examples(mdata.obs_names[~listed])}). {near}".rstrip())
    if len(replaced := obs.columns[obs.columns.isin(mdata.obs.columns)]):
        warn(f"The columns {examples(replaced)} of {path} replace those of the input.")
    if mdata.obs.index.name in map(column_name, obs.columns):
        # An .h5mu stores the index as a column of its name.
        mdata.obs.index = mdata.obs.index.rename(None)
    for name, column in obs.items():
        # Booleans with gaps would become objects, which an .h5mu cannot hold.
        column = column.astype("boolean") if column.dtype == bool and not listed.all() else column
        mdata.obs[column_name(str(name))] = column.reindex(mdata.obs_names).array


def read_inputs(
    inputs: Sequence[Input],
    *,
    obs: Path | None = None,
    dialect: Dialect | None = None,
    samples_in: Sequence[tuple[str, str]] = (),
    targets: Collection[str] = (),
    labels: Collection[str] = (),
    features: Mapping[str, Iterable[str]] | None = None,
    backed: bool = False,
) -> MuData:
    """Of the metadata's columns, `targets` should be numbers if they mostly are, and `labels` are text.

    `features` are a reference's.
    """
    whole = next((source for source in inputs if source.kind == "h5mu"), None)
    if whole and (len(inputs) > 1 or whole.name):
        raise InputError(f"{whole.path} holds all modalities, so give it alone and without a name.")
    if backed and not whole:
        raise InputError(f"{spell('backed')} needs an .h5mu input.")
    dialect = dialect or Dialect()

    def read_obs(known: Sequence[pd.Index]) -> pd.DataFrame | None:
        return None if obs is None else read_metadata(obs, dialect, targets, [*known, *without_wells(known)], labels)

    if whole:
        mdata = read_h5mu(whole.path, backed=backed)
    else:
        mdata, metadata = _combine(inputs, dialect, samples_in, read_obs, features or {})
    try:
        metadata = read_obs([mdata.obs_names]) if whole else metadata
        if backed:
            check_raw(mdata)
        if obs is not None and metadata is not None:
            _annotate(mdata, metadata, obs)
    except BaseException:
        with closing(mdata):
            raise
    return mdata
