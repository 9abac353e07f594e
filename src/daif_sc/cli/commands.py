"""The commands. Each checks its paths, reads, computes, and only then writes."""

from __future__ import annotations

import sys
import unicodedata
from argparse import Namespace
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from mudata import MuData

from .. import datasets, get, tl
from ..donors.design import read_design
from ..donors.profiles import read_profiles
from ..donors.tables import FEATURE_COLUMNS, TYPE_COLUMNS, feature_table, type_table
from ..genome.annotation import read_genes
from ..genome.pairs import WINDOW, choose_two, pair_table
from ..heads.target import make_target
from ..io.columns import obs_column
from ..io.names import examples
from ..prediction.study import read_study
from ..readers.grid import read_grid
from ..readers.hdf5 import closing, read_h5mu
from ..readers.inputs import Input, by_name, existing, locate, read_inputs, unmatched
from ..readers.metadata import column_name
from ..readers.table import MARKS, Dialect
from ..reference.parameters import BY_MODALITY, DEFAULTS
from ..runtime.arguments import slot_name
from ..runtime.errors import InputError, spell
from ..runtime.log import logger, quietly, visible_log, warn
from ..runtime.threads import running
from ..storage.entry import any_entry, load_predictor, load_reference, predictor_names, stored_entry
from . import report
from .console import say
from .export import embedding_table, prediction_table, write_table
from .output import Writer, check_outputs, check_suffix, write_all, write_h5mu
from .page import render

TABLES = (".csv", ".tsv")


def _check_paths(
    args: Namespace, suffixes: Sequence[str], reference: Path | None = None, features: Path | None = None
) -> list[Input]:
    inputs = [locate(argument) for argument in args.inputs]
    files = [file for source in inputs for file in source.files] + [existing(p) for p in (args.obs, reference) if p]
    check_suffix("--output", args.output, suffixes)
    check_suffix("--embedding", args.embedding, TABLES)
    check_suffix("--features", features, TABLES)
    check_suffix("--report", args.report, (".html", ".htm"))
    check_outputs(
        [args.output, args.embedding, features, args.report],
        [] if args.overwrite_input else files,
        "Choose another name, or pass --overwrite-input.",
    )
    return inputs


def _open(
    args: Namespace,
    inputs: Sequence[Input],
    targets: Collection[str] = (),
    labels: Iterable[str | None] = (),
    features: Mapping[str, Iterable[str]] | None = None,
) -> AbstractContextManager[MuData]:
    mdata = read_inputs(
        inputs,
        obs=args.obs,
        dialect=Dialect(args.encoding, MARKS[args.decimal]),
        samples_in=args.samples_in,
        targets=targets,
        labels={column_name(name) for name in (*labels, *(args.batch_key or ()), args.groups) if name},
        features=features,
        backed=args.backed,
    )
    return closing(mdata)


def _h5mu(mdata: MuData) -> Writer:
    return partial(write_h5mu, mdata)


def _write(args: Namespace, mdata: MuData, output: Writer, page: Writer) -> None:
    """The report goes last, so that the UMAP it computes does not change the other outputs."""
    writers = {args.output: output}
    if args.embedding:
        writers[args.embedding] = partial(write_table, embedding_table(mdata, args.key), plain=args.plain_names)
    if args.report:
        writers[args.report] = page
    write_all(writers)


def _columns(given: Sequence[str] | None) -> str | list[str] | None:
    columns = [column_name(name) for name in given or ()]
    return columns[0] if len(columns) == 1 else columns or None


def _model_options(args: Namespace, mdata: MuData) -> dict[str, Any]:
    """Only what the user gave, so that the defaults are those of `tl.integrate`."""
    options = {name: getattr(args, name) for name in DEFAULTS}
    options |= {name: by_name(spell(name), options[name], mdata.mod) or None for name in BY_MODALITY}
    options |= {name: _columns(options[name]) for name in ("batch_key", "covariates")}
    return {name: value for name, value in (options | {"pairs": _pairs(args, mdata)}).items() if value is not None}


def _pairs(args: Namespace, mdata: MuData) -> pd.DataFrame | None:
    if args.pairs not in (None, "auto"):
        return read_grid(Path(args.pairs), args.encoding).text().replace("", None)
    if not args.pairs and not args.genes:
        return None
    chosen = args.modalities if len(args.modalities or ()) == 2 else None
    with visible_log():
        genes = args.genes and read_genes(args.genes, args.encoding)
        return pair_table(mdata, *choose_two(mdata, chosen, genes is not None), genes, WINDOW)


def _check_labels(column: str, classes: Iterable[Any]) -> None:
    spellings = defaultdict(list)
    for label in map(str, classes):
        spellings[unicodedata.normalize("NFKC", label).casefold().strip(" .")].append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(f"The target {column!r} has the labels {examples(alike)}, which count as different classes.")


def _predictors(args: Namespace, mdata: MuData) -> list[dict[str, Any]]:
    """The arguments of each `fit_predictor`. A bad target is refused now, not after the integration."""
    targets = [[column_name(column) for column in columns] for columns in args.targets]
    names = args.name or (["prediction"] if len(targets) == 1 else [columns[0] for columns in targets])
    if len(set(names)) < len(names):
        raise InputError(f"The predictors would be named {names}. Give each a different --name.")
    predictors, covariates = [], [column_name(column) for column in args.clinical]
    groups = args.groups and column_name(args.groups)
    for index, columns in enumerate(targets):
        name, task = slot_name("name", names[index]), "survival" if len(columns) == 2 else args.task or "auto"
        values = make_target([obs_column(mdata, c, "target") for c in columns], task)
        _check_labels(columns[0], values.classes)
        with quietly():
            read_study(
                mdata, values, columns, None if groups is None else obs_column(mdata, groups, "groups"), covariates
            )
        target = tuple(columns) if len(columns) == 2 else columns[0]
        shared = {"head": args.head or "linear", "groups": groups, "covariates": covariates}
        predictors.append({"target": target, "task": task, "name": name, **shared})
    return predictors


def integrate(args: Namespace) -> None:
    inputs = _check_paths(
        args, [".h5mu"], args.genes or (Path(args.pairs) if args.pairs not in (None, "auto") else None)
    )
    are_labels = args.task in ("binary", "multiclass")
    numeric = [columns[0] for columns in args.targets if len(columns) == 2 or not are_labels]
    labels = [columns[0] for columns in args.targets if columns[0] not in numeric]
    with _open(args, inputs, numeric + args.clinical + (args.covariates or []), labels) as mdata:
        is_tied = args.genes or args.pairs
        if len(inputs) > 1 and not is_tied and (problem := unmatched(mdata, args.modalities or list(mdata.mod))):
            raise InputError(f"{problem} To tie modalities of different cells, give --genes or --pairs.")
        options, predictors = _model_options(args, mdata), _predictors(args, mdata)
        tl.integrate(mdata, **options, key_added=args.key)
        if args.programs:
            tl.programs(mdata, key=args.key)
        for predictor in predictors:
            tl.fit_predictor(mdata, **predictor, key=args.key, rng=args.rng)
        _write(args, mdata, _h5mu(mdata), partial(report.write_integration, mdata, args.key, inputs))


def _chosen_predictors(args: Namespace, reference: MuData) -> list[str]:
    stored = predictor_names(reference, args.key)
    if unknown := [name for name in args.name if name not in stored]:
        raise InputError(f"{args.reference} has no predictor {examples(unknown)}; it has {examples(stored) or 'none'}.")
    if not stored and args.output.suffix.lower() in TABLES:
        raise InputError(
            f"{args.reference} has no predictor. Integrate it with --target or --survival; or, to map the query "
            "without predicting, write an .h5mu and add --embedding for a table."
        )
    return list(dict.fromkeys(args.name or stored))


def predict(args: Namespace) -> None:
    inputs = _check_paths(args, [".h5mu", *TABLES], args.reference)
    # Only the model is needed, so the reference's matrices stay on disk.
    with closing(read_h5mu(args.reference, backed=True)) as reference:
        fitted, names = load_reference(reference, args.key), _chosen_predictors(args, reference)
        trained = {name: load_predictor(reference, args.key, name) for name in names}
    recipes, has_curves = fitted.recipes, [name for name in names if trained[name].predictor.task == "survival"]
    labels = [*fitted.terms.batches, *(column for name in names for column in trained[name].label_columns)]
    if args.times and not has_curves:
        raise InputError(f"--times needs a survival predictor, and there is none among {names}.")
    with _open(
        args, inputs, labels=labels, features={name: recipe.features for name, recipe in recipes.items()}
    ) as query:
        if len(inputs) > 1 and not fitted.model.ties and (problem := unmatched(query, list(recipes))):
            warn(problem)
        # A query that was mapped before would otherwise be read with the layer and batches of that run.
        if args.layer or args.batch_key or not names or stored_entry(query, args.key):
            layer, batch_key = by_name("--layer", args.layer, query.mod), _columns(args.batch_key)
            tl.project(query, reference, layer=layer, batch_key=batch_key, repair=args.repair, key=args.key)
        for name in names:
            times, groups = args.times if name in has_curves else None, args.groups and column_name(args.groups)
            options = {"interval": args.interval, "times": times, "groups": groups, "repair": args.repair}
            tl.predict(query, reference, **options, key=args.key, name=name)
        output = _h5mu(query)
        if args.output.suffix.lower() in TABLES:
            output = partial(write_table, prediction_table(query, args.key, names), plain=args.plain_names)
        _write(args, query, output, partial(report.write_prediction, query, reference, args.key, names, inputs))


def model(args: Namespace) -> None:
    check_suffix("--output", args.output, [".h5mu"])
    check_outputs([args.output], [existing(args.reference)], "Choose another name: the model has none of its cells.")
    with closing(read_h5mu(args.reference, backed=True)) as reference:
        found = get.model(reference, key=args.key)
    write_all({args.output: _h5mu(found)})


def compare(args: Namespace) -> None:
    inputs = _check_paths(args, TABLES, features=args.features)
    column, groups, by = map(column_name, (args.column, args.groups, args.by))
    covariates = [column_name(name) for name in args.covariates]
    numbers, labels = ([column], []) if args.baseline is None else ([], [column])
    with _open(args, inputs, numbers + covariates, [by, *labels]) as mdata, visible_log(), running(progress=True):
        taken = list(dict.fromkeys(TYPE_COLUMNS + FEATURE_COLUMNS)) if args.features or args.report else TYPE_COLUMNS
        study = read_design(mdata, column, groups, by, covariates, args.baseline, args.min_cells, taken)
        profiles = list(read_profiles(mdata, study, args.modalities, by_name("--layer", args.layer, mdata.mod) or None))
        table = type_table(study, by, profiles)
        features = feature_table(study, by, profiles) if args.features or args.report else None
        writers: dict[Path, Writer] = {
            path: partial(write_table, found.set_index(by), plain=args.plain_names, first=by)
            for path, found in ((args.output, table), (args.features, features))
            if path and found is not None
        }
        if args.report:
            writers[args.report] = partial(report.write_comparison, mdata, study, table, features, inputs)
        write_all(writers)


def _simulated() -> AbstractContextManager[MuData]:
    say("The data is simulated: RNA, ATAC and antibody counts, shaped like a TEA-seq experiment.", sys.stdout)
    return nullcontext(datasets.teaseq_like())


def demo(args: Namespace) -> None:
    source = None if args.input is None else locate(args.input)
    if source and source.kind == "table":
        raise InputError(f"{source.path} is not an .h5mu, an .h5ad or Cell Ranger's. For tables, use `integrate`.")
    if args.output.exists() and not args.output.is_dir():
        raise InputError(f"--output {args.output} is a file, and the demo writes to a folder. Choose another name.")
    args.output.mkdir(parents=True, exist_ok=True)
    dendrogram, umap, result = (args.output / name for name in ("dendrogram.png", "umap.png", "integrated.h5mu"))
    check_outputs([dendrogram, umap, result], source.files if source else [], "Choose another folder with --output.")
    with nullcontext(read_inputs([source])) if source else _simulated() as mdata:
        tl.integrate(mdata)
        clusters = any_entry(mdata, "daif")["clusters"]
        for cluster in sorted(set(clusters.values())):
            members = ", ".join(name for name in clusters if clusters[name] == cluster)
            say(f"Fusion cluster {cluster}: {members}", sys.stdout)
        logger.info("drawing the plots")
        draw_dendrogram, draw_umap = report.overview(mdata, "daif")
        write_all(
            {
                dendrogram: lambda path: path.write_bytes(render(draw_dendrogram)),
                umap: lambda path: path.write_bytes(render(draw_umap)),
                result: _h5mu(mdata),
            }
        )
