"""A fit's choices in words, for the log and for `uns[key]`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import ndarray

from ..io.names import examples
from .reference import Reference


def effect_sizes(labels: ndarray, sizes: ndarray) -> str:
    """How large these batches' effects were, the largest first, and which were not corrected."""
    order = np.argsort(-sizes, kind="stable")
    removed = ", ".join(f"{labels[j]} {sizes[j]:.2f}" for j in order if sizes[j] > 0)
    told = {
        "effects subtracted, relative to the cells' spread": removed,
        "too small to correct": ", ".join(labels[sizes == 0]),
        "without a match": ", ".join(labels[np.isnan(sizes)]),
    }
    return "; ".join(f"{what}: {which}" for what, which in told.items() if which)


def _batches(reference: Reference, key: str) -> str:
    labels, first = reference.terms.batches[key], reference.terms.first(key)
    by_modality = [fitted.effects.sizes for fitted in reference.model.modalities.values() if not fitted.is_tag]
    if not (sizes := [every[first : first + len(labels)] for every in by_modality if every is not None]):
        return f"subtracted the effects of {len(labels)} batches in {key!r}"
    return f"{len(labels)} batches in {key!r}: {effect_sizes(labels, np.max(sizes, axis=0))}"


def _left(key: str, mixing: pd.DataFrame) -> str:
    own, expected = (np.average(mixing[column], weights=mixing["n_cells"]) for column in ("own", "expected"))
    line = f"left of {key!r}: {own:.0%} of a cell's neighbours are of its own batch, and mixing gives {expected:.0%}"
    if len(apart := mixing["batch"][mixing["own"] > (1 + mixing["expected"]) / 2]):
        line += f"; {examples(apart)} lie mostly apart, by types of their own or by an effect that stays"
    return line


def decisions(reference: Reference, mixing: pd.DataFrame | None = None) -> list[str]:
    """What the fit chose, a line each, and what is left of the batches."""
    model, lines = reference.model, []
    for name in model.spectra:
        if name not in model.modalities:
            lines.append(f"{name}: no component clear of the noise; left out")
            continue
        recipe, fitted = reference.recipes[name], model.modalities[name]
        treatment = "used as it is" if recipe.assay == "none" else f"{recipe.assay} recipe for counts"
        kind = " (low-dimensional model)" if fitted.is_low_dim else ""
        kind += (
            f", {fitted.n_borrowed} of them found through other modalities or cell states" if fitted.n_borrowed else ""
        )
        lines.append(
            f"{name}: {treatment}; {len(recipe.used)} of {len(recipe.features)} features; rank {fitted.rank}{kind}"
        )
        if model.spectra[name].is_cut_at(fitted.rank - fitted.n_borrowed):
            lines.append(f"{name}: the rank is at its limit, and more components are clear of the noise")
        if technical := [f"{name}_{index}" for index in np.flatnonzero(fitted.is_technical)]:
            lines.append(f"{name}: technical, since mostly depth or background: {', '.join(technical)}")
        if fitted.is_tag:
            lines.append(
                f"{name}: tags cells and does not describe them, so it has no weight in the joint embedding and joins "
                "no other modality; name it among the modalities to include it"
            )
    for tie in model.ties or ():
        lines.append(
            f"{' and '.join(tie.paired)} are tied: their paired features agree {tie.agreement:.1f} times as well as "
            f"shuffled ones (p = {tie.p_value:.2g})" + f", and {tie.n_bridging} cells have both" * bool(tie.n_bridging)
        )
    if len(shares := model.shares) > 1 and not model.ties:
        how = "by what each reproduces in withheld features"
        how = how if reference.parameters["weights"] is None else "from the weights that were given"
        lines.append(f"shares of the joint embedding, {how}: {', '.join(f'{k} {v:.2f}' for k, v in shares.items())}")
    lines += [_batches(reference, key) for key, labels in reference.terms.batches.items() if len(labels) > 1]
    if np.isinf(model.usual_shift):
        lines.append("the rows are taken for samples, so every batch is assumed to hold a like mix of them")
    lines += [] if mixing is None else [_left(str(key), rows) for key, rows in mixing.groupby("key", sort=False)]
    lines += [f"subtracted the slope of the covariate {name!r}" for name in reference.terms.covariates]
    for cluster, (prior, history) in enumerate(zip(model.priors, model.histories, strict=True)):
        last = len(history.change)
        ending = f"settled at iteration {last}" if history.stop == "settled" else f"had not settled by iteration {last}"
        members = ", ".join(model.ranks(cluster))
        lines.append(f"fusion cluster {cluster}: {members}; {len(prior.weights)}-component prior; AMP {ending}")
    return lines
