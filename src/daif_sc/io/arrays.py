"""The estimators' inputs: dicts of matrices, and targets in the forms that scikit-learn users have."""

from __future__ import annotations

import copyreg
import pickle
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from numpy import ndarray

from ..runtime.errors import InputError
from ..runtime.log import warn
from .container import assemble, require_mudata
from .names import examples, names

Data: TypeAlias = MuData | Mapping[str, Any]


def as_mudata(data: Data) -> MuData:
    """The rows of a dict's matrices are the same samples in the same order. A table's columns name its features."""
    if isinstance(data, MuData | AnnData) or not isinstance(data, Mapping):
        return require_mudata(data, "X")
    if data and all(isinstance(x, AnnData) for x in data.values()):
        return assemble({name: x[:] for name, x in data.items()})
    shapes = {name: np.shape(x) for name, x in data.items()}
    if len({shape[:1] for shape in shapes.values()}) != 1 or any(len(shape) != 2 for shape in shapes.values()):
        raise InputError(f"`X` must hold matrices with the same number of rows; their shapes are {shapes}.", "X")
    tables = [x for x in data.values() if isinstance(x, pd.DataFrame)]
    if any(not table.index.equals(tables[0].index) for table in tables):
        raise InputError("The tables in `X` have different row labels. Put them in one order, or pass a MuData.")
    is_named = bool(tables) and tables[0].index.is_unique
    samples, modalities = names(tables[0].index if is_named else range(next(iter(shapes.values()))[0])), {}
    for name, x in data.items():
        if isinstance(x, pd.DataFrame):
            x, features = x.to_numpy(float, na_value=np.nan), names(x.columns)
        else:
            # The width is part of the name, so that arrays of different widths can never be matched by position.
            features = names([f"{name}[{j} of {shapes[name][1]}]" for j in range(shapes[name][1])])
        x = x.tocsr() if hasattr(x, "tocsr") else np.asarray(x) if isinstance(x, list) else x
        modalities[name] = AnnData(x, pd.DataFrame(index=samples), pd.DataFrame(index=features))
    return assemble(modalities)


def sample_labels(data: Data, mdata: MuData) -> pd.Index | None:
    """The labels that the user gave to the samples of `mdata = as_mudata(data)`, or None if they have none."""
    if isinstance(data, MuData) or all(isinstance(x, AnnData) for x in data.values()):
        return mdata.obs_names
    return next((x.index for x in data.values() if isinstance(x, pd.DataFrame) and x.index.is_unique), None)


def _counts_rows(index: pd.Index) -> bool:
    """Whether this is the index that pandas gives to rows without labels."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _by_label(values: pd.Series, labels: pd.Index, argument: str) -> pd.Series:
    """In the order of `labels` if they are the series' own, and otherwise as it is."""
    given, wanted = pd.Index(names(values.index)), pd.Index(names(labels))
    found = given.isin(wanted)
    is_complete = found.all() and given.is_unique
    # AnnData turns whole numbers into text, so a number may be a sample's name, or only an earlier position.
    is_converted = values.index.dtype.kind in "iu" and labels.dtype.kind not in "iu"
    if given.equals(wanted) or not found.any() or (is_converted and _counts_rows(values.index)):
        return values
    has_counter = _counts_rows(values.index) or _counts_rows(labels)
    if is_complete:
        if has_counter:
            warn(
                f"`{argument}` and the tables of `X` have the row labels 0, 1, ... in different orders, and are "
                f"matched by label. To match them by position, pass `{argument}.to_numpy()`."
            )
        return values.iloc[given.get_indexer(wanted)]
    if has_counter and values.index.dtype.kind in "iu":
        return values
    odd = examples(given[~found | given.duplicated()])
    if not is_converted:
        raise InputError(f"`{argument}` is labelled by sample, but not each of the samples once: {odd}.", argument)
    warn(f"Only some labels of `{argument}` name samples (not {odd}), so it is matched by position.")
    return values


def sample_column(values: Any, count: int, labels: pd.Index | None, argument: str) -> pd.Series:
    """A value for each of `count` samples, in their order. A series is matched to their `labels`, if they have any."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.shape(values) not in ((count,), (count, 1)):
        raise InputError(
            f"`{argument}` must hold one value for each of the {count} samples; got shape {np.shape(values)}.", argument
        )
    if not isinstance(values, pd.Series):
        return pd.Series(values if np.ndim(values) == 1 else np.ravel(values), name=argument)
    return values if labels is None else _by_label(values, labels, argument)


def known_weights(sample_weight: Any, known: ndarray) -> ndarray | None:
    return None if sample_weight is None else np.asarray(sample_weight)[known]


def time_and_event(y: Any) -> list[Any]:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        return [y.iloc[:, 0], y.iloc[:, 1]]
    if isinstance(y, ndarray) and y.dtype.names and len(y.dtype.names) == 2:
        return sorted((y[field] for field in y.dtype.names), key=lambda column: column.dtype == bool)
    if isinstance(y, tuple | list) and len(y) == 2:
        return list(y)
    if np.ndim(y) == 2 and np.shape(y)[1] == 2:
        return list(np.asarray(y).T)
    raise InputError("`y` must have two columns, the time and the event.", "y")


def _reduce_file_manager(manager: Any) -> tuple[type, tuple[()]]:
    if manager.filename is not None:
        raise pickle.PicklingError(
            "A MuData that is backed on disk cannot be sent to another process. Read it into memory, or use `n_jobs=1`."
        )
    return type(manager), ()


def allow_pickling() -> None:
    """Let joblib send a MuData to its workers.

    All that stands in the way is its file manager, which pickles a dead weak reference and then cannot be loaded.
    Without a file it has no state, so a new one takes its place. The cells and their order are not touched.
    """
    copyreg.pickle(type(assemble({"any": AnnData(np.zeros((1, 1)))}).file), _reduce_file_manager)
