"""What all the estimators share: the model's parameters, and the fit of the factors."""

from __future__ import annotations

from mudata import MuData
from sklearn.base import BaseEstimator

from ..core.mixture.evidence import Sample
from ..reference.fitting import fit_reference
from ..reference.parameters import Parameters
from ..reference.plan import make_plan
from ..storage.reference import Reference


class Base(Parameters, BaseEstimator):
    """scikit-learn reads the parameters off the `__init__` that the dataclass makes."""

    def _parameters(self) -> Parameters:
        return self

    def _integrate(self, mdata: MuData) -> tuple[Reference, Sample]:
        return fit_reference(mdata, make_plan(mdata, self._parameters()))[:2]

    def _keep(self, reference: Reference) -> None:
        """The last step of a fit, so that one that fails leaves the earlier fit whole."""
        self._reference = reference
        self.clusters_ = reference.model.clusters
        self.ranks_ = {name: fitted.rank for name, fitted in reference.model.modalities.items()}
