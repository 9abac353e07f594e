"""What the report of each command says."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mudata import MuData

# `daif.pl` is loaded when a plot is drawn: it needs scanpy, which takes seconds.
import daif_sc as daif

from .. import get, tl
from ..checks.findings import message
from ..donors.design import Study
from ..donors.tested import read_column
from ..get._reading import factor_names, marked, own_cells, technical_factors
from ..interpretation.weights import modality_shares
from ..io.columns import MAX_CATEGORIES, find_column, obs_keys, usual_labels
from ..readers.inputs import Input
from ..runtime.errors import InputError
from ..runtime.log import quietly
from ..storage.entry import any_entry, batch_keys, load_predictor
from .page import BLUE, RED, Plot, bullets, facts, figures, numbers, text, write_page

MAX_TESTED_COLUMNS = 20
FACTORS_PER_COLUMN = 3
FEATURES_PER_TYPE = 5


def overview(mdata: MuData, key: str, colors: Sequence[str] = ()) -> tuple[Plot, Plot]:
    """The dendrogram, and a UMAP in these colours or else in those of the user's labels."""
    color = list(dict.fromkeys(colors)) or usual_labels(mdata) or None
    return partial(daif.pl.dendrogram, mdata, key=key), partial(daif.pl.umap, mdata, color=color, key=key)


def _findings(record: Mapping[str, Any]) -> str:
    lines = list(map(message, *(record["findings"][part] for part in ("modality", "evidence", "repair", "remedy"))))
    return bullets(lines) if lines else "<p>The checks of the data found nothing.</p>"


def _data(mdata: MuData, inputs: Sequence[Input]) -> str:
    """Files are named without their folders, since a report gets passed on."""
    origin = {"origin": "simulated"} if mdata.uns.get("simulated") else {}
    shapes = {name: f"{adata.n_obs:,} samples, {adata.n_vars:,} features" for name, adata in mdata.mod.items()}
    return facts({"files": [source.path.absolute().name for source in inputs], **origin, "modalities": shapes})


def _predictors(reference: MuData, key: str, names: Iterable[str]) -> str:
    rows, tables = {}, []
    for name in names:
        trained = load_predictor(reference, key, name)
        parts = [f"{trained.predictor.task} for {text(trained.target)}, trained on {trained.n_labelled:,} samples"]
        if trained.groups is not None:
            parts.append(f"in groups by {trained.groups}")
        if trained.covariates:
            parts.append(f"with the covariates {text([covariate.name for covariate in trained.covariates])}")
        if trained.scores is not None:
            unit = "" if trained.by_group is None else ", for whole groups"
            tables.append(numbers(f"Cross-validated scores of {name}{unit}", trained.scores))
        if trained.modality_scores is not None:
            tables.append(numbers(f"Scores of {name} with fewer modalities", trained.modality_scores))
        rows[name] = "; ".join(parts)
    return facts(rows) + "".join(tables)


def _variance_explained(mdata: MuData, key: str) -> str:
    return (
        "<p>Shares of each modality's signal, on held-out cells. <i>Shared</i> is what the other modalities predict, "
        "<i>unique</i> is what measuring it adds, and <i>unresolved</i> is lost in noise. "
        "Technical factors, which follow depth or background, are left out.</p>"
        + numbers("What the row predicts of the column", tl.variance_explained(mdata, key=key))
        + numbers("What each modality adds", tl.variance_explained(mdata, by="modality", key=key))
    )


def _modality_weights(mdata: MuData, key: str) -> str:
    """The weights are not written to obs, since a report must not change the output."""
    reference, sample = own_cells(mdata, key)
    weights = pd.DataFrame(modality_shares(reference.model, sample), mdata.obs_names)
    table = weights.mean().to_frame("all").T
    for name in usual_labels(mdata):
        table = pd.concat([table, weights.groupby(find_column(mdata, name), observed=True).mean()]).rename_axis(name)
    return numbers("Mean share of the information about a sample's state", table)


def _testable(mdata: MuData, key: str, targets: list[list[str]]) -> list[Any]:
    """The targets, and then the user's other columns of numbers or of a few labels."""
    taken, found = {name for target in targets for name in target}, []
    others = [name for name in obs_keys(mdata) if not name.startswith(f"{key}_")]
    for names in targets + [[name] for name in others if not {name, name.split(":", 1)[-1]} & taken]:
        item = names[0] if len(names) == 1 else tuple(names)
        with quietly(), suppress(InputError, TypeError):  # Not all that obs can hold is a number or a label.
            column = read_column(mdata, *names)
            if 1 < len(np.unique(column.values)) <= (MAX_CATEGORIES if column.kind == "categorical" else np.inf):
                found.append(item)
        if len(found) == MAX_TESTED_COLUMNS:
            break
    return found


def _p_values(table: pd.DataFrame) -> list[str]:
    return [f"{p:.1g}" if p > 1e-99 else "<1e-99" for p in table["p_adjusted"]]


def _associations(mdata: MuData, key: str, predictors: Iterable[str]) -> str:
    trained = [load_predictor(mdata, key, name) for name in predictors]
    groups = next((each.groups for each in trained if each.groups is not None), None)
    targets = [list(map(str, each.target)) for each in trained]
    if not (columns := [column for column in _testable(mdata, key, targets) if column != groups]):
        return ""
    try:
        with quietly():
            found = tl.associate(mdata, columns, groups, key=key).dropna()
    except InputError as error:
        return f"<p>Not tested: {escape(str(error))}</p>"
    top = pd.concat([found.iloc[:0], *(rows[:FACTORS_PER_COLUMN] for _, rows in found.groupby("column", sort=False))])
    top["factor"] = [marked(any_entry(mdata, key), factor) for factor in top["factor"]]
    unit = (
        "Samples count as independent, which cells of one donor are not" if groups is None else f"The unit is {groups}"
    )
    return (
        "<p>The effect is a correlation; for over two labels the correlation ratio; and for survival the log hazard "
        f"ratio for one sd. {escape(unit)}.</p>"
    ) + numbers(
        "The leading factors of each column",
        top.set_index("column")[["contrast", "factor", "effect", "n"]].assign(**{"adjusted p": _p_values(top)}),
        (BLUE, RED),
    )


def _programs(mdata: MuData, key: str) -> str:
    """They are found now if the output has none."""
    if "programs" not in any_entry(mdata, key):
        tl.programs(mdata, key=key)
    table = get.programs(mdata, key=key)
    listed = table[["kind", "reproducibility"]].assign(share=[f"{share:.1%}" for share in table["share"]])
    return (
        f"<p>A program is a set of features that rise together. {table['is_reproducible'].sum()} of {len(table)} come "
        "out alike in two halves of the samples; the others should not be relied on.</p>"
        + figures({"Top features and activities": partial(daif.pl.programs, mdata, key=key)})
        + numbers("The programs that reproduce", listed[table["is_reproducible"]])
    )


def _novelty(is_novel: pd.Series) -> str:
    if is_novel.empty:
        return ""
    count = f"{is_novel.sum():,} of {len(is_novel):,} samples ({is_novel.mean():.1%})"
    return f"<p>{count} are unlike any of the reference's. Predictions for such samples are doubtful.</p>"


def write_integration(mdata: MuData, key: str, inputs: Sequence[Input], path: Path) -> None:
    entry = any_entry(mdata, key)
    predictors = entry.get("predictors", {})
    colors = [record["target"][0] for record in predictors.values()] or usual_labels(mdata)
    dendrogram, umap = overview(mdata, key, colors + batch_keys(entry))
    plots, is_multimodal = {"UMAP of the joint embedding": umap}, len(entry["modalities"]) > 1
    if is_multimodal:
        plots["Fusion clusters"] = dendrogram
        plots["Dependence of the modalities"] = partial(daif.pl.affinity, mdata, key=key)
    plots["Spectra and chosen ranks"] = partial(daif.pl.scree, mdata, key=key)
    plots["AMP convergence"] = partial(daif.pl.convergence, mdata, key=key)
    for name in entry["modalities"]:
        known = factor_names(name, int(entry["ranks"][name]))
        first = min(known, key=technical_factors(entry).__contains__)
        plots[f"Top loadings of the leading factor of {name}"] = partial(daif.pl.loadings, mdata, name, first, key=key)
    sections = {
        "Data": _data(mdata, inputs),
        "Findings": _findings(entry),
        "Decisions": bullets(entry["decisions"]),
        "Predictors": _predictors(mdata, key, predictors),
        "Variance explained": _variance_explained(mdata, key) if is_multimodal else "",
        "Modality weights": _modality_weights(mdata, key) if is_multimodal else "",
        "Programs": _programs(mdata, key),
        "Associations": _associations(mdata, key, predictors),
        "Plots": figures(plots),
        "Parameters": facts(entry["params"]),
    }
    write_page(path, "DAIF integration", sections)


def write_prediction(
    query: MuData, reference: MuData, key: str, names: Sequence[str], inputs: Sequence[Input], path: Path
) -> None:
    entry, model = any_entry(query, key), any_entry(reference, key)
    colors, is_scored = [f"{key}_{name}" for name in names] or usual_labels(query), query.obs[f"{key}_novelty"].notna()
    colors += [f"{key}_novelty"] if is_scored.any() else []
    umap = partial(daif.pl.umap, query, colors or None, reference=reference if reference.n_obs else None, key=key)
    plots = {"The query on the reference's UMAP" if reference.n_obs else "UMAP of the query": umap}
    for name in names:
        if all(find_column(query, column) is not None for column in entry["predictions"][name]["target"]):
            plots[f"Predicted against observed: {name}"] = partial(daif.pl.prediction, query, key=key, name=name)
        if "hazard" in entry["predictions"][name]:
            plots[f"Survival curves: {name}"] = partial(daif.pl.survival, query, key=key, name=name)
    overlap = entry["projection"]["overlap"]
    shares = {name: f"{overlap[name]:.0%}" if name in overlap else "not in the query" for name in model["modalities"]}
    sections = {
        "Query": _data(query, inputs),
        "Findings": _findings(entry["projection"]),
        "Share of the reference's features in the query": facts(shares),
        "Novel samples": _novelty(query.obs.loc[is_scored, f"{key}_is_novel"]),
        "Predictors": _predictors(reference, key, names),
        "Plots": figures(plots),
        "The reference's decisions": bullets(model["decisions"]),
        "The reference's parameters": facts(model["params"]),
    }
    write_page(path, "DAIF prediction", sections)


def _features(table: pd.DataFrame) -> str:
    if (tested := table.dropna()).empty:
        return ""
    by, found = table.columns[0], tested[tested["p_adjusted"] < 0.05]
    leading = (
        found.groupby([by, "what", "contrast"], observed=True).head(FEATURES_PER_TYPE).sort_values(by, kind="stable")
    )
    listed = leading.set_index(by)[["what", "feature", "contrast", "effect"]].assign(
        **{"adjusted p": _p_values(leading)}
    )
    unlogged = table.attrs["not_counts"]
    return (
        f"<p>{len(found):,} of {len(tested):,} tests have an adjusted p-value under 0.05. The effect is the log2 fold "
        f"change{f', or for {escape(text(unlogged))} the difference of the means' * bool(unlogged)}.</p>"
        + figures({"The cell types with the clearest changes": partial(daif.pl.volcano, table, n_panels=4)})
        + (numbers("The clearest features of each type and modality", listed, (BLUE, RED)) if len(listed) else "")
    )


def write_comparison(
    mdata: MuData, study: Study, table: pd.DataFrame, features: pd.DataFrame, inputs: Sequence[Input], path: Path
) -> None:
    tested = table.dropna().set_index(table.columns[0])
    explanation = (
        "<p>For abundance, the effect is the log2 fold change against the types that do not change. For a modality, it "
        "is the share of the variance between donors that the column explains. <i>n</i> counts the donors. "
        f"{len(table) - len(tested)} tests had too few donors to be made.</p>"
    )
    listed = tested[["what", "contrast", "effect", "n"]].assign(**{"adjusted p": _p_values(tested)})
    sections = {
        "Data": _data(mdata, inputs),
        "Design": facts({"comparison": study.samples.text, "cell types": table.columns[0]}),
        "Cell types": explanation
        + figures({"Cell types by modalities": partial(daif.pl.comparison, table)})
        + numbers("The tests, the clearest first", listed, (BLUE, RED)),
        "Features": _features(features),
    }
    write_page(path, "DAIF comparison", sections)
