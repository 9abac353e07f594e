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
    r"(.*[\W_])?(hash([\W_]?tag|ing)?|hto|cmo|sample[\W_]?tag)([\W_]*\d+|[\W_]+[a-z])?([\W_].*)?", re.IGNORECASE
)
# In tags, nearly every cell has one feature with several times the counts of the next. Doublets have two.
LEAD = 3
# With a name that says so too, and without.
MIN_SHARE_WITH_A_LEAD = 0.5, 0.75
NO_WEIGHT = Repair("It gets no weight in the joint embedding or in predictors.", partial(replace, is_tag=True))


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
    remedy = f"Tags label cells and do not describe them. {spell('modalities')} names the modalities that count."
    return Finding(draft.name, "tags", evidence, remedy, NO_WEIGHT, is_routine=True)


def _by_values(draft: Draft) -> ndarray:
    """Antibodies of which every cell has just one, and of which the rest of the panel knows nothing.

    Markers of lineages also exclude each other, but other antibodies follow them. Two alone prove nothing: a T cell has
    CD45RA or CD45RO, and a B cell kappa or lambda.
    """
    values, is_tag = draft.sample(), np.zeros(len(draft.usable), bool)
    logs = values if draft.found.fractional and not draft.found.above_fifty else np.log1p(np.maximum(values, 0))
    if len(logs) < 3 * len(is_tag) + 50:
        return is_tag
    is_on = logs > (np.quantile(logs, 0.2, axis=0) + np.quantile(logs, 0.99, axis=0)) / 2
    high, low = (np.sum(logs * cells, axis=0) / np.maximum(cells.sum(0), 1) for cells in (is_on, ~is_on))
    is_tag = (high - low > np.log(2 * LEAD)) & (high - low > 3 * np.std(logs - is_on * (high - low), axis=0))
    with np.errstate(all="ignore"):
        following = np.corrcoef(is_on, rowvar=False) - np.eye(len(is_tag))
    is_tag &= np.nan_to_num(following).max(1) < 0.4
    while is_tag.any():
        company = (is_on[:, is_tag].sum(1) > 1) @ (1.0 * is_on) / np.maximum(is_on.sum(0), 1) * is_tag
        if company.max() < 0.4:
            break
        # Of two that share their cells, the commoner is in the way of more tags.
        is_tag[np.argmax((company >= 0.4) * is_on.sum(0))] = False
    if is_tag.sum() < 3 or np.sum(~is_tag) < 3 or np.mean(is_on[:, is_tag].sum(1) == 1) < MIN_SHARE_WITH_A_LEAD[1]:
        return np.zeros_like(is_tag)
    others, tags = np.column_stack([logs[:, ~is_tag], np.ones(len(logs))]), 1.0 * is_on[:, is_tag]
    left = np.var(tags - others @ np.linalg.lstsq(others, tags)[0], axis=0).sum() / (1 - others.shape[1] / len(logs))
    return is_tag & (left > 0.75 * tags.var(0).sum())


def tag_features(draft: Draft, assay: str) -> Finding | None:
    tags, evidence = _named(draft.source), "are named like sample tags"
    if not (is_named := bool(tags.any())) and len(tags) <= MAX_PANEL and "adt" in (assay, declared_assay(draft.source)):
        tags, evidence = (
            _by_values(draft),
            "behave as sample tags: a cell has one of them, whatever its other antibodies",
        )
    if not 0 < tags.sum() < len(tags):
        return None
    listed = examples(draft.source.features[tags], 12)
    return Finding(
        draft.name,
        "tags among features",
        f"{tags.sum()} features {evidence}.",
        f"{spell('mask_var', None, draft.name)} keeps all features, and a var column can choose them.",
        Repair(f"The fit has left out the sample tags {listed}.", lambda draft: draft.without(tags)),
        is_routine=is_named,
    )
