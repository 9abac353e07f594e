"""Values that tag a cell and do not describe it: hashtags, lipid tags and guide RNAs."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..assays.detection import declared_assay
from ..assays.survey import MAX_PANEL
from ..core.data.block import Block
from ..io.container import Source
from ..io.names import examples
from ..runtime.errors import spell
from .findings import Draft, Finding, Repair

TAG_TYPES = {"multiplexing capture", "crispr guide capture"}
_MODALITY = re.compile(r"(ht|cm|lm|gd)os?|hash(tags?|ing|es)?|multi?plex(ing)?|cellplex|crispr|guides?|s?grnas?|tags?")
_FEATURE = re.compile(
    r"(.*[\W_])?(hash[\W_]?tag|hashing|hto|cmo|sample[\W_]?tag)([\W_]*\d+|[\W_]+[a-z])?([\W_].*)?", re.IGNORECASE
)
# In tags, nearly every cell has one feature with several times the counts of the next. Doublets have two.
LEAD = 3
# With a name that says so too, and without.
MIN_SHARE_WITH_A_LEAD = 0.5, 0.75


def is_tag_name(modality: str) -> bool:
    return any(map(_MODALITY.fullmatch, re.findall(r"[a-z]+", modality.lower())[:1]))


def _named(source: Source) -> ndarray:
    """Which features are tags by their type, or in a panel by their name."""
    is_tag = np.zeros(len(source.var), bool)
    if "feature_types" in source.var.columns:
        is_tag |= source.var["feature_types"].astype(str).str.lower().isin(TAG_TYPES).to_numpy()
    if len(is_tag) <= MAX_PANEL:
        is_tag |= np.array([bool(_FEATURE.fullmatch(name)) for name in source.features])
    return is_tag


def _leaders(are_logs: bool, block: Block) -> tuple[None, ndarray]:
    """By feature, the cells that it leads. Among logarithms, by more than the rest of the cell's values differ."""
    values = np.nan_to_num(block.toarray())
    second, first = np.partition(values, -2, axis=1)[:, -2:].T
    if are_logs:
        leads = first - second > np.maximum(np.log(LEAD), second - np.quantile(values, 0.25, axis=1, method="lower"))
    else:
        leads = first > LEAD * (second + 1)
    return None, np.bincount(values.argmax(1)[leads], minlength=values.shape[1])


def _evidence(draft: Draft, assay: str) -> str | None:
    """A modality's name is only a hint: "crispr" may hold gene effects, and "multiplex" a panel of cytokines."""
    found, width = draft.found, len(draft.usable)
    if _named(draft.source).all():
        return "all of its features are tags by their type or name."
    is_named = is_tag_name(draft.name)
    if is_named and not found.negative and (found.density < 0.25 or np.median(found.row_nonzeros) <= 1):
        return "its name is that of tags, and a cell has few of its features."
    may_be = is_named or (assay != "none" and not declared_assay(draft.source, by_type=False))
    if not may_be or not 2 <= width <= MAX_PANEL:
        return None
    led = draft.source.chunks.run(partial(_leaders, bool(found.fractional and not found.above_fifty)))[1]
    share = led.sum() / max(np.count_nonzero(found.row_nonzeros), 1)
    if share > MIN_SHARE_WITH_A_LEAD[not (is_named and found.is_whole)] and led.max() < 0.8 * led.sum():
        return f"one feature stands far above the rest in {share:.0%} of the cells, as tags do."
    return None


def tag_modality(draft: Draft, assay: str) -> Finding | None:
    if (evidence := _evidence(draft, assay)) is None:
        return None
    repair = Repair("It gets no weight in the joint embedding or in predictors.", partial(replace, is_tag=True))
    remedy = f"Tags label cells and do not describe them. {spell('modalities')} names the modalities that count."
    return Finding(draft.name, "tags", evidence, remedy, repair, is_routine=True)


def tag_features(draft: Draft) -> Finding | None:
    if not 0 < (tags := _named(draft.source)).sum() < len(tags):
        return None
    listed = examples(draft.source.features[tags])
    return Finding(
        draft.name,
        "tags among features",
        f"{tags.sum()} features are named like sample tags.",
        f"{spell('mask_var', None, draft.name)} keeps all features, and a var column can choose them.",
        Repair(f"The fit has left out the sample tags {listed}.", lambda own: own.without(tags)),
        is_routine=True,
    )
