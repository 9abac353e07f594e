"""What the matching of batches has shown about them."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..io.names import examples
from .findings import Finding, Repair


def failed_modality(name: str, batches: ndarray) -> Finding:
    """The fit cannot wait for this finding, so it has made the repair itself if it was allowed to."""
    return Finding(
        name,
        "failed batch",
        f"Modality {name!r} tells nothing about the cells of the batches {examples(batches)}, unlike in the others, "
        "as when a staining has failed.",
        "Check those batches, and remove their cells from this modality.",
        Repair("It counts as not measured there.", lambda data: data),
    )


def unpaired_batches(batches: ndarray) -> Finding | None:
    if len(batches):
        return Finding(
            "",
            "unpaired batches",
            f"In the batches {examples(batches)} the modalities tell nothing about each other, unlike in the rest, and "
            "the data does not say which is at fault. Their rows may belong to different cells. Nothing was discarded.",
            "Check how the barcodes of those batches were matched, and remove their cells from the faulty modality.",
        )
    return None


def unmatched_batches(key: str, labels: ndarray, islands: ndarray) -> Finding | None:
    if len(apart := labels[islands != np.bincount(islands).argmax()]):
        return Finding(
            "",
            "unmatched batches",
            f"In {key!r}, the batches {examples(apart)} share no cell state with the others that could be matched "
            "with confidence. Their batch effect cannot be told from biology, and stays in the data.",
            "Cells of several types that both sides have would link them.",
        )
    return None


def unmatched_in_query(labels: ndarray) -> Finding | None:
    if len(labels):
        return Finding(
            "",
            "unmatched batches",
            f"The new batches {examples(labels)} share no cell state with the reference that could be matched with "
            "confidence, so they are mapped without batch correction.",
            "Their labels may be wrong.",
        )
    return None
