"""The tables of a comparison: a row for each cell type and modality, or for each of their features."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..io.names import examples
from ..runtime.errors import spell
from ..runtime.log import logger, warn
from ..runtime.threads import parallel_map
from ..stats.abundance import abundance
from ..stats.multiplicity import adjusted
from .design import Study
from .profiles import Profiles
from .tested import Comparison

ABUNDANCE = "abundance"
# These follow the column of the cell types.
TYPE_COLUMNS = ["what", "effect", "p_value", "p_adjusted", "n", "contrast"]
FEATURE_COLUMNS = ["what", "feature", "contrast", "effect", "se", "p_value", "p_adjusted", "n"]


class _Result(NamedTuple):
    effect: float
    p_value: float
    n: int
    comparison: Comparison


def _abundances(study: Study) -> list[list[_Result]]:
    """By type, then by comparison."""
    counts, results = study.sets.count().T, []
    for test in study.tests(counts.sum(1)):
        found, is_seen = np.full((counts.shape[1], 2), np.nan), counts[test.samples].any(0)
        if test.contrasts and is_seen.sum() > 1:
            slopes = abundance(counts[test.samples][:, is_seen].astype(float), test.layout.score, test.contrasts)
            found[is_seen] = np.column_stack([slopes.effect, slopes.p_value])
        results.append([_Result(effect, p_value, test.n_donors, test.comparison) for effect, p_value in found])
    return [list(of_type) for of_type in zip(*results, strict=True)]


def _states(study: Study, profiles: Profiles, kind: int) -> list[_Result]:
    return [
        _Result(*(profiles.state(kind, test) if test.contrasts else (np.nan, np.nan)), test.n_donors, test.comparison)
        for test in study.tests(profiles.summed.n_cells[kind])
    ]


def _rows(study: Study, results: list[_Result]) -> list[tuple[float, float, int, str]]:
    """Of labels that were each held against the rest: the clearest, by Bonferroni, and named so that it rises."""
    if not study.tested.is_against_rest:
        return [(effect, p_value, n, comparison.name) for effect, p_value, n, comparison in results]
    if not (made := [result for result in results if result.p_value >= 0]):
        return [(np.nan, np.nan, results[0].n, "each vs rest")]
    effect, p_value, n, comparison = min(made, key=lambda result: result.p_value)
    return [(abs(effect), min(p_value * len(made), 1), n, comparison.reverse if effect < 0 else comparison.name)]


def _finished(table: pd.DataFrame, by: str, columns: list[str]) -> pd.DataFrame:
    table["p_adjusted"] = adjusted(table["p_value"])
    if table["p_value"].isna().all():
        warn(f"No test could be made, since too few donors have enough cells or counts. See {spell('min_cells')}.")
    for name in by, "what", "contrast":  # So that a plot can put the rows back in order.
        table[name] = pd.Categorical(table[name], table[name].unique())
    return table[[by, *columns]].sort_values("p_value", kind="stable", ignore_index=True)


def type_table(study: Study, by: str, modalities: Iterable[Profiles]) -> pd.DataFrame:
    results, types = [(ABUNDANCE, _abundances(study))], study.sets.types
    for profiles in modalities:
        states = parallel_map(partial(_states, study, profiles), range(len(types)))
        results.append((profiles.summed.source.name, list(states)))
    rows = [
        (label, what, *row)
        for what, by_type in results
        for label, of_type in zip(types, by_type, strict=True)
        for row in _rows(study, of_type)
    ]
    return _finished(pd.DataFrame(rows, columns=[by, "what", "effect", "p_value", "n", "contrast"]), by, TYPE_COLUMNS)


def _feature_rows(study: Study, by: str, profiles: Profiles, kind: int) -> Iterator[pd.DataFrame]:
    source = profiles.summed.source
    for test in study.tests(profiles.summed.n_cells[kind]):
        if test.contrasts and (tested := profiles.features(kind, test)) is not None:
            (features, found), numbers = tested, np.full((len(source.var), 3), np.nan)
            numbers[features] = np.column_stack([found.plain.effect, found.plain.se, found.p_values()])
            keys = {by: study.sets.types[kind], "what": source.name, "contrast": test.comparison.name}
            yield pd.DataFrame(numbers, columns=["effect", "se", "p_value"]).assign(
                **keys, feature=source.features, n=test.n_donors
            )


def feature_table(study: Study, by: str, modalities: Iterable[Profiles]) -> pd.DataFrame:
    parts, not_counts, types = [], [], study.sets.types
    for profiles in modalities:
        name = profiles.summed.source.name
        by_type = list(parallel_map(list, [_feature_rows(study, by, profiles, kind) for kind in range(len(types))]))
        parts += [rows for of_type in by_type for rows in of_type]
        if len(untested := types[[not of_type for of_type in by_type]]):
            logger.info(f"{name}: too few donors have enough cells or counts to test {examples(untested, 12)}")
        if profiles.unit is None:
            not_counts.append(name)
            logger.info(f"{name}: holds no counts, so its effects are differences of means, and not log2 fold changes")
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[by, *FEATURE_COLUMNS], dtype=float)
    table.attrs["not_counts"] = not_counts
    return _finished(table, by, FEATURE_COLUMNS)
