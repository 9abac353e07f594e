"""A linear head on the factors, written as a linear function of the features."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag

from ..core.fitted import Model
from ..heads.latents import factor_columns
from ..heads.predictor import Predictor


def _contrasts(predictor: Predictor) -> ndarray:
    """(outputs, reported): a number on its own scale, the second class against the first, or each against the mean."""
    count = len(predictor.classes)
    if count < 2:
        return np.array([[predictor.spread]])
    return np.array([[-1.0], [1.0]]) if count == 2 else np.eye(count) - 1 / count


def feature_effects(model: Model, predictor: Predictor) -> dict[str, tuple[ndarray, ndarray]]:
    """By modality, each feature's coefficient for one sd and its share of the output's variance: (features, reported).

    The posterior mean is taken under the Gaussian with the prior's moments, which makes it linear in the features of
    a cell that has them all. The share is Pratt's: the coefficient times the covariance with the output.
    """
    columns, contrasts = factor_columns(model), _contrasts(predictor)
    loadings = {name: model.modalities[name].loadings.astype(float) for name in columns}
    spread = block_diag(*(prior.gaussian().covariances[0] for prior in model.priors))  # (factors, factors)
    precision = block_diag(*(w.T @ w for w in loadings.values()))
    residuals = predictor.residuals or {}
    direct = {name: residuals.get(name, np.zeros((len(w), len(contrasts)))) @ contrasts for name, w in loadings.items()}

    def on_factors(coefficients: dict[str, ndarray]) -> ndarray:
        return np.vstack([w.T @ coefficients[name] for name, w in loadings.items()])

    # A residual term acts on the features less what the factors imply.
    head = predictor.head.linear.coefficients @ contrasts - on_factors(direct)
    on_evidence = np.linalg.solve(np.eye(len(spread)) + spread @ precision, spread @ head)
    coefficients = {name: direct[name] + w @ on_evidence[columns[name]] for name, w in loadings.items()}
    with_output = spread @ on_factors(coefficients)  # The factors' covariance with the output.
    parts = {name: beta * (loadings[name] @ with_output[columns[name]] + beta) for name, beta in coefficients.items()}
    total = np.maximum(np.vstack(list(parts.values())).sum(0), 1e-300)
    sds = {name: np.sqrt(1 + np.vecdot(w @ spread[columns[name], columns[name]], w)) for name, w in loadings.items()}
    return {name: (coefficients[name] * sds[name][:, None], parts[name] / total) for name in model.modalities}
