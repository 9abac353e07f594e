"""How much of each factor is reproduced in features that did not find it.

Every modality's features are dealt into two halves. Cells find their neighbours by one half of all modalities, and
those neighbours predict the cell's factors as the other half shows them. Noise cannot do that, nor can a factor that
a few features have made by themselves. Neither states nor labels are needed, so a continuum counts as types do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .data.matrix import Matrix
from .data.modality import Modality
from .mixture.evidence import Evidence, Sample, columns_by_name, quantise
from .mixture.posterior import Mixture, plain_factors, posterior
from .neighbours import SEARCHED_CELLS, mean_of, nearest_of
from .spectral import missing


def _dealt(loadings: ndarray) -> ndarray:
    """A sign for each feature's half. Those that load most on a factor go to either in turn.

    The many others go by their own value, since rounding would change their turns.
    """
    sizes = np.abs(loadings) / (np.linalg.norm(loadings, axis=0) + 1e-30)
    # Of two that load alike, the other factors decide and not the last digits.
    order = np.lexsort([sizes.sum(1), -np.round(size := sizes.max(1), 4), factor := sizes.argmax(1)])
    turn = np.arange(len(order)) - np.searchsorted(factor[order], factor[order])
    signs = np.sin(10 * np.sqrt(len(size)) * size)  # Slow enough that rounding seldom turns one.
    signs[order[turn < 16]] = np.array([1, -1, -1, 1])[(turn + 2 * factor[order])[turn < 16] % 4]
    return np.where(signs < 0, -1, 1).astype(np.float32)


@dataclass(frozen=True)
class Halves:
    """In some `cells`, the `difference` between the evidence from two halves of a modality's features; and each
    half's precision in a typical cell.
    """

    cells: ndarray
    difference: ndarray
    precisions: ndarray

    @classmethod
    def of(cls, modality: Modality, matrix: Matrix, loadings: ndarray, priorities: ndarray) -> Halves:
        """`matrix` holds the whitened values."""
        signs = _dealt(loadings)
        # More cells have closer neighbours, so a fixed number also keeps the modalities' shares comparable.
        mask = modality.first(priorities[modality.cells], SEARCHED_CELLS)
        matrix = replace(matrix, amplitude=quantise(matrix.amplitude**2)).take(mask)
        if modality.observed is not None:
            matrix = missing.at_mean(matrix)
        precisions = np.array([half.T @ half for half in (loadings[signs > 0], loadings[signs < 0])], float)
        return cls(modality.cells[mask], matrix.dot(loadings * signs[:, None]), precisions)

    def evidence(self, whole: Evidence, half: int) -> Evidence:
        """From the `whole` evidence of these cells. Its Onsager term is shared evenly between the halves."""
        multiples = np.trace(whole.precisions[0], axis1=1, axis2=2) / np.trace(self.precisions.sum(0))
        b = (whole.b + (1 - 2 * half) * self.difference) / 2
        return Evidence(b, (multiples[:, None, None] * self.precisions[half],), whole.codes)


def _points(prior: Mixture, sample: Sample, ranks: dict[str, int]) -> ndarray:
    """Where neighbours are sought. No weight is known yet, so all modalities count alike."""
    evidence = sample.joined(ranks)
    points = posterior(prior, evidence, with_sums=False).mean
    points *= np.log1p(np.diag(evidence.typical_precision()) * np.diag(prior.covariances[0])) ** 0.25
    for span in columns_by_name(ranks).values():
        points[:, span] /= np.linalg.norm(points[:, span]) + 1e-30
    return points


def reproduced_shares(prior: Mixture, sample: Sample, halves: dict[str, Halves]) -> dict[str, ndarray]:
    """For the modalities of one fusion cluster: that share of each factor's variance, noise included."""
    cells = np.unique(np.concatenate([half.cells for half in halves.values()]))
    places = {name: np.searchsorted(cells, half.cells) for name, half in halves.items()}
    whole = {name: sample.evidence[name].take(sample.rows[name][half.cells]) for name, half in halves.items()}
    ranks, gaussian = {name: part.dim for name, part in whole.items()}, prior.gaussian()
    sides = [{name: split.evidence(whole[name], half) for name, split in halves.items()} for half in (0, 1)]
    sums = {name: np.zeros((2, rank)) for name, rank in ranks.items()}
    for half, (seen, withheld) in enumerate([sides, sides[::-1]]):
        points, found = _points(gaussian, Sample(seen, places, len(cells)), ranks), dict[bytes, ndarray]()
        for name, evidence in withheld.items():
            if (key := places[name].tobytes()) not in found:
                found[key] = nearest_of(cloud := points[places[name]], cloud, are_known=True)[0]
            scores = plain_factors(evidence)
            scores -= scores.mean(0)
            products = np.sum(scores * mean_of(scores, found[key]), 0), np.sum(scores**2, 0)
            sums[name] += np.diag(halves[name].precisions[1 - half]) * products
    return {name: np.clip(pair[0] / (pair[1] + 1e-30), 0, 1) for name, pair in sums.items()}
