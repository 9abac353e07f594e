"""The joint embedding as a transformer."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy import ndarray
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..core.mixture.evidence import Sample
from ..io.arrays import Data, as_mudata, sample_labels
from ..reference.mapping import read_query
from ..runtime.errors import blames
from ..runtime.threads import running
from .base import Base


class DAIF(TransformerMixin, Base):
    """The joint embedding as a transformer, for a MuData or a dict of matrices with samples in rows.

    The parameters are those of :func:`~daif_sc.tl.integrate`. The data is never changed.

    Attributes
    ----------
    clusters_
        Each modality's fusion cluster.
    ranks_
        Each modality's number of factors.
    """

    @blames("X")
    def fit(self, X: Data, y: Any = None) -> Self:
        """Learn the model; `y` is ignored."""
        with running():
            self._keep(self._integrate(as_mudata(X))[0])
        return self

    @blames("X")
    def fit_transform(self, X: Data, y: Any = None) -> ndarray:
        """Learn the model, and return the embedding that :func:`~daif_sc.tl.integrate` would write."""
        mdata = as_mudata(X)
        with running():
            reference, sample = self._integrate(mdata)
            self._keep(reference)
            return self._embed(sample, sample_labels(X, mdata))

    @blames("X")
    def transform(self, X: Data) -> ndarray:
        """Embed new samples, as :func:`~daif_sc.tl.project` does."""
        check_is_fitted(self)
        mdata = as_mudata(X)
        with running():
            return self._embed(read_query(mdata, self._reference, repair=self.repair).sample, sample_labels(X, mdata))

    def get_feature_names_out(self, input_features: Any = None) -> ndarray:
        """The factors' names: `rna_0`, `rna_1`, ... `input_features` is ignored."""
        check_is_fitted(self)
        return np.array(self._reference.model.factor_names, dtype=object)

    def _embed(self, sample: Sample, labels: pd.Index | None) -> Any:
        embedding = self._reference.model.embed(sample, is_joint=True)[0]
        # scikit-learn takes row labels only from a table, so it would lose those of a MuData.
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        return pd.DataFrame(embedding, labels, self.get_feature_names_out()) if wanted == "pandas" else embedding
