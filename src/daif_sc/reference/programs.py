"""A reference's programs: finding them, and saying what each is and how far it can be trusted."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from ..core.data.sampling import sampled
from ..core.data.tall import without
from ..core.fitted import Model
from ..core.mixture.evidence import Sample, columns_of
from ..core.mixture.posterior import responsibilities
from ..core.spectral import missing
from ..core.spectral.svd import CONVERGED, Subspace, edge
from ..core.whitened import Whitened
from ..interpretation.programs import Rotation, agreement, rotate
from ..io.container import cell_priorities
from ..io.names import names
from ..runtime.errors import InputError
from ..runtime.log import warn
from ..stats.contrasts import span
from ..stats.groups import intraclass_correlation
from ..storage.reference import Programs, Reference
from .rereading import OwnData

# Of both halves together, and for the kinds.
MAX_CELLS = 16_000
MIN_HALF = 10
# The share of a program that the cell states explain. They are finer than types, and so hold some of any activity.
MARKS_A_TYPE = 0.75
NAMING_FEATURES, NAME_LENGTH = 3, 40
_MITOCHONDRIAL = re.compile(r"mt[-:.]", re.IGNORECASE)


def _own_factors(whitened: Whitened, rows: ndarray, shape: tuple[int, ...]) -> tuple[ndarray, ndarray]:
    """Factors and loadings of these `rows` alone, from a random start, since the model has seen the other half."""
    whole, (width, rank) = whitened.matrix, shape
    if (n := int(np.count_nonzero(whole.amplitude[rows]))) < MIN_HALF:
        return np.zeros((rows.sum(), 0)), np.zeros((width, 0))
    matrix = (missing.at_mean(whole) if whitened.has_missing else whole).take(rows)
    p = len(ones := np.ones(len(whole.scale)))
    start = np.random.default_rng(0).normal(size=(p, min(rank + CONVERGED, p)))
    subspace = Subspace(matrix, start.shape[1], 0, matrix.gram(start))
    for _ in range(2):
        subspace.solve(ones)
        subspace.extend(ones)
    squares, axes, _ = subspace.solve(ones)
    # A small panel is not in units of its noise, which its weakest axis shows.
    noise = max(squares[-1] / n / (2 - edge(n, p)) ** 2, 1) if subspace.is_complete and n > 2 * p else 1
    signal = squares[:rank] / n - noise * (1 + p / n)
    loadings = np.zeros((width, kept := np.sum(squares[:rank] / n > noise * edge(n, p) ** 2)))
    loadings[whitened.features] = axes[:, :kept] * np.sqrt(signal[:kept])
    return matrix.dot(axes[:, :kept]) / np.sqrt(squares[:kept] / n), loadings


def _reproduced(data: OwnData, rotation: Rotation, halves: list[ndarray]) -> tuple[ndarray, ndarray]:
    """How alike the programs come out of each half, or NaN if that cannot be tried; and whether that is enough."""
    model, count = data.reference.model, rotation.mixing.shape[1]
    factors: list[list[ndarray]] = [[np.zeros((len(cells), 0))] for cells in halves]
    loadings = [{name: weights[:, :0] for name, weights in rotation.weights.items()} for _ in halves]
    is_large = min(map(len, halves)) >= MIN_HALF
    read = {
        name: data.read(name, np.concatenate(halves)) for name in loadings[0] if is_large and name in data.mdata.mod
    }
    for name, whitened in {name: found.whitened[name] for name, found in read.items() if found}.items():
        for side, cells in enumerate(halves):
            rows = np.isin(whitened.cells, cells)
            scores, loadings[side][name] = _own_factors(whitened, rows, model.modalities[name].loadings.shape)
            factors[side].append(np.zeros((len(cells), scores.shape[1])))
            factors[side][-1][np.searchsorted(cells, whitened.cells[rows])] = scores
    cosines, is_enough = np.zeros(count), np.zeros(count, bool)
    if all(np.hstack(side).size for side in factors):
        fits = (rotate(np.hstack(parts), loadings[side], count, rotation.stacked) for side, parts in enumerate(factors))
        cosines, is_enough = agreement(rotation, *fits)
    if lacking := [name for name in rotation.weights if not read.get(name)]:
        cause = f"the values of {lacking} are no longer those of the fit" if is_large else "there are too few cells"
        warn(f"Not every program can be fitted again in halves, since {cause}. Those are not marked as reproducible.")
        cosines = np.where(is_enough, cosines, np.nan)
    return cosines, is_enough


def _halves(cells: ndarray, groups: ndarray | None) -> list[ndarray]:
    """Of `cells` in a random order. Groups take turns by their size."""
    side = np.arange(len(cells))
    if groups is not None:
        codes, sizes = np.unique(groups[cells], return_inverse=True, return_counts=True)[1:]
        side = np.argsort(np.argsort(sizes, kind="stable"))[codes]
    return [np.sort(cells[side % 2 == half]) for half in (0, 1)]


def _top_features(reference: Reference, rotation: Rotation) -> ndarray:
    """As (places, programs)."""
    features = [(recipe := reference.recipes[name]).features[recipe.used] for name in rotation.weights]
    return np.concatenate(features)[np.argsort(-rotation.stacked, axis=0, kind="stable")[:NAMING_FEATURES]]


def _names(top: ndarray) -> ndarray:
    """Without what a file's key cannot hold."""
    fits = np.cumsum(np.vectorize(len)(top), axis=0) <= NAME_LENGTH
    fits[0] = True
    plain = pd.Series(
        ["_".join(dict.fromkeys(top_of[short])).replace("/", "|") for top_of, short in zip(top.T, fits.T, strict=True)]
    )
    repeats = plain.groupby(plain).cumcount()
    return names(plain.where(repeats == 0, plain + "_" + (repeats + 1).astype(str)))


def _kinds(model: Model, sample: Sample, factors: ndarray, activities: ndarray, top: ndarray) -> ndarray:
    """Whichever explains most of a program: the technical factors, the cell's state, or neither."""
    is_technical = np.concatenate([fitted.is_technical for fitted in model.modalities.values()])
    technical = span(np.column_stack([np.ones(len(factors)), factors[:, is_technical]]))
    is_technical = without(technical, activities.astype(float)).var(0) < activities.var(0) / 2
    is_technical |= np.vectorize(lambda name: bool(_MITOCHONDRIAL.match(name)))(top).mean(0) > 0.5
    by_state = np.zeros(activities.shape[1])
    for prior, evidence in model.by_cluster(sample):
        states = np.unique(responsibilities(prior, evidence).argmax(1), return_inverse=True)[1]
        by_state = np.maximum(by_state, [intraclass_correlation(column[:, None], states) for column in activities.T])
    return names(np.select([is_technical, by_state > MARKS_A_TYPE], ["technical", "cell type"], "activity"))


def find_programs(data: OwnData, count: int | None, groups: ndarray | None) -> tuple[Programs, ndarray]:
    """And the cells' activities. The halves are of the `groups`, if there are any."""
    reference, model = data.reference, data.reference.model
    factors, loadings = model.embed(data.sample)[0], model.described_loadings
    if not loadings:
        raise InputError("All modalities of this integration are tags, which have no programs.")
    columns = columns_of(model.columns, loadings)
    rotation = rotate(factors[:, columns], loadings, count)
    centre, mixing = np.zeros(factors.shape[1]), np.zeros((factors.shape[1], rotation.mixing.shape[1]))
    centre[columns], mixing[columns] = rotation.centre, rotation.mixing
    rotation = replace(rotation, centre=centre, mixing=mixing)
    activities, top = rotation.activities(factors), _top_features(reference, rotation)

    cells = sampled(cell_priorities(data.mdata, reference.parameters["rng"]), MAX_CELLS)
    reproduced, squares = _reproduced(data, rotation, _halves(cells, groups)), np.sum(rotation.stacked**2, axis=0)
    kinds = _kinds(model, data.sample.take(cells := np.sort(cells)), factors[cells], activities[cells], top)
    return Programs(rotation, _names(top), kinds, squares / squares.sum(), *reproduced), activities
