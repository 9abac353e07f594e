"""The flags. Only the standard library is imported here."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

from .. import __version__
from ..reference.parameters import DEFAULTS, Assay, Dependence, FusionRule, Noise, Prior
from .console import say

_INPUTS = (
    "an .h5mu, a Cell Ranger .h5 or folder, an .h5ad, or a CSV or TSV table for each modality, "
    "as PATH or NAME=PATH (the default name is the file's)"
)


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        say(f"daif-sc: error: {message} (see `{self.prog} --help`)", sys.stderr)
        raise SystemExit(2)


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _rank(text: str) -> int | str:
    return text if text == "auto" else _whole(text)


def _share(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number between 0 and 1")


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, UnicodeError):
        raise ArgumentTypeError(f"{text!r} is not an encoding, such as cp1252, cp1251, gbk or cp932") from None
    return text


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _times(text: str) -> list[float]:
    try:
        return [float(word) for word in _names(text)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers, such as 365,1825") from None


def _fusion(text: str) -> str | int | list[list[str]]:
    if text in get_args(FusionRule):
        return text
    return int(text) if text.isdecimal() else [[name.strip() for name in group.split("+")] for group in _names(text)]


def _weights(text: str) -> dict[str, float]:
    pairs = [word.rpartition("=") for word in _names(text)]
    try:
        if all(name for name, _, _ in pairs):
            return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a list of shares, such as rna=0.7,adt=0.3")


def _word(*plain: str, **meanings: Any) -> Callable[[str], Any]:
    choices = {word: word for word in plain} | meanings

    def convert(text: str) -> Any:
        if text not in choices:
            raise ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return choices[text]

    return convert


def _by_modality(group: Any, flag: str, convert: Callable[[str], Any], metavar: str, text: str) -> None:
    """A flag that collects (name, value) pairs, with the name "" for a value that is meant for all modalities."""

    def pair(given: str) -> tuple[str, Any]:
        name, _, value = given.rpartition("=")
        return name, convert(value)

    group.add_argument(flag, type=pair, action="append", default=[], metavar=f"[NAME=]{metavar}", help=text)


def _default(parameter: str) -> str:
    return f"default: {DEFAULTS[parameter]}"


def _add_tables(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("tables")
    group.add_argument("--obs", type=Path, metavar="TABLE", help="sample metadata: a row for each, with its name")
    _by_modality(
        group, "--samples-in", _word("rows", "columns"), "AXIS", "rows or columns (default: told from shared names)"
    )
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark (default: told from the values)")
    group.add_argument("--encoding", type=_encoding, help="of tables that are not Unicode, such as cp1252")


def _add_files(parser: ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=output)
    add("--report", type=Path, metavar="HTML", help="also write one page of plots and tables")
    add("--plain-names", action="store_true", help="write names to tables unchanged, not guarded for spreadsheets")
    add("--overwrite-input", action="store_true", help="allow an output to replace an input")
    add("--backed", action="store_true", help="read the matrices of an .h5mu input from disk in pieces")
    _by_modality(parser, "--layer", lambda text: None if text == "X" else text, "LAYER", "a layer to read, or X")


def _add_shared(parser: ArgumentParser, output: str) -> None:
    _add_files(parser, output)
    add = parser.add_argument
    add("--embedding", type=Path, metavar="TABLE", help="also write the joint embedding, as .csv or .tsv")
    add("--no-repair", dest="repair", action="store_false", help="warn of what looks wrong, and change nothing")
    add("--key", default="daif", help="the name of the model and its slots (default: daif)")
    add("--batch-key", action="append", metavar="COLUMN", help="a metadata column of batch labels; may be repeated")


def _add_comparison(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=_INPUTS)
    add("--column", required=True, help="the metadata column to test, such as the condition")
    add("--groups", required=True, metavar="COLUMN", help="the metadata column of the donors")
    add("--by", required=True, metavar="COLUMN", help="the metadata column of the cell types")
    add("--covariates", type=_names, action="extend", default=[], metavar="A,B", help="columns to adjust for")
    add("--baseline", metavar="LABEL", help="the label of --column that the others are compared with")
    add("--features", type=Path, metavar="FILE", help="also write the tests of single features to this .csv or .tsv")
    add("--modalities", type=_names, metavar="A,B", help="those to test (default: all)")
    add("--min-cells", type=_whole, default=10, metavar="N", help="of a type in a sample, for its state (default: 10)")
    _add_files(parser, "the .csv or .tsv of the tests")
    _add_tables(parser)
    parser.set_defaults(embedding=None, batch_key=None)


def _add_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model", "[NAME=] limits a value to one modality; repeat the flag for others.")
    add = group.add_argument
    add("--modalities", type=_names, metavar="A,B", help="those to use (default: all)")
    recipe = _word("auto", *get_args(Assay), none=None)
    _by_modality(group, "--normalize", recipe, "RECIPE", "auto (default), rna, atac, adt or none")
    _by_modality(
        group,
        "--mask-var",
        lambda text: None if text == "none" else text,
        "COLUMN",
        "auto (default), a boolean var column of the features to use, or none for all",
    )
    _by_modality(group, "--rank", _rank, "N", "auto (default), or the number of factors")
    _by_modality(group, "--low-dim", _word("auto", yes=True, no=False), "WHEN", "small panel: auto (default), yes, no")
    _by_modality(group, "--noise", _word(*get_args(Noise)), "KIND", "feature (default) or global")
    removed = "a numeric metadata column whose effect is removed; may be repeated"
    add("--remove-covariates", dest="covariates", action="extend", nargs="+", metavar="COLUMN", help=removed)
    add("--fusion", type=_fusion, metavar="RULE", help="auto (default), gap, early, late, a number, or rna+atac,adt")
    add("--dependence", choices=get_args(Dependence), help=_default("dependence"))
    add("--weights", type=_weights, metavar="A=W,B=W", help="shares of the joint embedding (default: learnt)")
    add("--genes", type=Path, metavar="FILE", help="a GTF, GFF3, BED or table, to tie RNA and ATAC of different cells")
    add("--pairs", metavar="TABLE", help="or a column of features for each modality; auto pairs antibodies by name")
    add("--prior", choices=get_args(Prior), help=_default("prior"))
    add("--programs", action="store_true", help="also store the programs, which queries then get too")
    add("--n-iter", type=_whole, metavar="N", help="the most AMP iterations")
    add("--seed", type=_whole, dest="rng", default=DEFAULTS["rng"], metavar="N", help=_default("rng"))


def _add_predictors(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("predictors", "Stored in the output, for `daif-sc predict`.").add_argument
    several: dict[str, Any] = {"action": "append", "default": [], "dest": "targets"}
    add("--target", nargs=1, metavar="COLUMN", help="learn to predict this metadata column; may be repeated", **several)
    add("--survival", nargs=2, metavar=("TIME", "EVENT"), help="learn a Cox model; EVENT is 1, or 0", **several)
    add("--task", choices=("auto", "regression", "binary", "multiclass"), help="of each --target (default: auto)")
    add("--head", choices=("linear", "mlp"), help="default: linear")
    add("--groups", metavar="COLUMN", help="the metadata column, such as the donor, whose cells are not independent")
    columns: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "A,B"}
    add("--covariates", dest="clinical", help="metadata columns, such as age, to predict from as well", **columns)
    add("--name", action="append", default=[], help="one for each (default: 'prediction', or the columns of several)")


def _parser() -> ArgumentParser:
    parser = _Parser(prog="daif-sc", description="Data-adaptive integration of multimodal single-cell and bulk data.")
    parser.add_argument("--version", action="version", version=f"daif-sc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, usage: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", prog=f"daif-sc {name}")
        sub.usage = f"%(prog)s {usage} [options]"
        sub.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        return sub

    integrate = command("integrate", "integrate modalities, and train predictors", "INPUT... -o OUT.h5mu")
    integrate.add_argument("inputs", nargs="+", metavar="INPUT", help=_INPUTS)
    _add_shared(integrate, "the .h5mu to write: the data, the results and the model")
    _add_tables(integrate)
    _add_model(integrate)
    _add_predictors(integrate)

    predict = command("predict", "map new samples onto a reference, and predict", "QUERY... --reference REF -o OUT")
    add = predict.add_argument
    add("inputs", nargs="+", metavar="QUERY", help=_INPUTS)
    add("--reference", type=Path, required=True, metavar="REF", help="an .h5mu from `daif-sc integrate` or `model`")
    _add_shared(predict, "an .h5mu of the query with all results, or a .csv or .tsv of the predictions")
    add("--name", action="append", default=[], help="a predictor to apply; may be repeated (default: all)")
    add("--interval", type=_share, default=0.9, metavar="P", help="the coverage of prediction intervals (default: 0.9)")
    add("--times", type=_times, action="extend", metavar="T,T", help="give the chance of surviving to these times")
    add("--groups", metavar="COLUMN", help="also predict for each group of this column (default: that of training)")
    _add_tables(predict)

    model = command("model", "write a reference's model without its cells, to give away", "REF -o OUT.h5mu")
    model.add_argument("reference", type=Path, metavar="REF", help="an .h5mu that `daif-sc integrate` wrote")
    model.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help="the .h5mu to write")
    model.add_argument("--key", default="daif", help="the name of the model (default: daif)")

    usage = "INPUT... --column COLUMN --groups COLUMN --by COLUMN -o OUT.csv"
    _add_comparison(command("compare", "test what differs between donors, for each cell type", usage))

    demo = command("demo", "integrate simulated data or your own file, and draw two plots", "[INPUT]")
    demo.add_argument("input", nargs="?", metavar="INPUT", help="an .h5mu, an .h5ad, or a Cell Ranger .h5 or folder")
    demo.add_argument("-o", "--output", type=Path, default=Path("demo"), metavar="DIR", help="default: demo")
    return parser


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command == "integrate":
        if not args.targets and (args.task or args.head or args.name or args.groups or args.clinical):
            parser.error("--task, --head, --groups, --covariates and --name need --target or --survival")
        if args.genes and args.pairs:
            parser.error("--genes makes the pairs, so give it or --pairs")
        if args.name and len(args.name) != len(args.targets):
            parser.error("give --name once for each --target and --survival, or not at all")
    return args
