from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from mudata import MuData

from .readers.inputs import Input, existing, read_inputs
from .readers.orientation import AXES
from .readers.table import MARKS, Dialect
from .runtime.arguments import flag, one_of
from .runtime.errors import InputError, InputTypeError
from .runtime.log import visible_log

File = str | os.PathLike[str]


def _path(given: object, argument: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputTypeError(f"`{argument}` must be a path, not {type(given).__name__}.", argument)
    return existing(Path(given).expanduser())


def read(
    *paths: File,
    obs: File | None = None,
    samples_in: str | Mapping[str, str] | None = None,
    labels: str | Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    backed: bool = False,
    **modalities: File,
) -> MuData:
    """Read Cell Ranger's output, `.h5ad` and `.h5mu` files and tables into one MuData, as the command line does.

    A table of antibodies or hashtags is joined to the called cells by its barcodes, without its total and its empty
    droplets. The antibodies that scvi-tools keeps in `obsm` become a modality. See :doc:`/files`.

    Parameters
    ----------
    paths
        Files or Cell Ranger folders. Their modalities are named after their types of features, or else after the file.
    obs
        A table of metadata, with a row for each cell or sample.
    samples_in
        `"rows"` or `"columns"`, for all tables or by modality. By default it is told from the names that they share.
    labels
        Columns of `obs` that stay text, so that the clusters 1.1 and 1.10 are two.
    decimal
        `"point"` or `"comma"`. By default it is told from the values.
    encoding
        That of tables which are not Unicode, such as `"cp1252"`.
    backed
        Leave the matrices of an `.h5mu` on disk.
    modalities
        Further files, each under the name of its modality.

    Examples
    --------
    >>> mdata = daif.read("filtered_feature_bc_matrix.h5", adt="adt_counts.csv.gz", obs="cells.csv")
    """
    inputs = [Input(None, _path(path, "paths")) for path in paths]
    if not (inputs := inputs + [Input(name, _path(path, name)) for name, path in modalities.items()]):
        raise InputError("Give at least one file or folder to read.", "paths")
    axes = samples_in if isinstance(samples_in, Mapping) else {} if samples_in is None else {"": samples_in}
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, TypeError, UnicodeError):
        raise InputError(f"`encoding`: {encoding!r} is no encoding, such as 'cp1252' or 'gbk'.", "encoding") from None
    with visible_log():
        return read_inputs(
            inputs,
            obs=None if obs is None else _path(obs, "obs"),
            dialect=Dialect(encoding, MARKS[one_of("decimal", decimal, list(MARKS))]),
            samples_in=[(name, one_of("samples_in", axis, AXES)) for name, axis in axes.items()],
            labels=[labels] if isinstance(labels, str) else labels,
            backed=flag("backed", backed),
        )
