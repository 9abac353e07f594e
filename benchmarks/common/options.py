"""Command-line options, and quiet output."""

from __future__ import annotations

import logging
import os
import warnings
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError
from collections.abc import Iterable
from pathlib import Path


def make_parser(command: str, description: str | None, parts: Iterable[str]) -> ArgumentParser:
    parser = ArgumentParser(
        f"python -m benchmarks.{command}", description=description, formatter_class=ArgumentDefaultsHelpFormatter
    )
    add_choices(parser, "--parts", parts)
    return parser


def add_choices(parser: ArgumentParser, flag: str, choices: Iterable[str], *, skip: Iterable[str] = ()) -> None:
    """Add a flag that takes a comma-separated list. By default it holds all the choices except `skip`."""
    known = list(choices)

    def parse(text: str) -> list[str]:
        if unknown := [name for name in text.split(",") if name not in known]:
            raise ArgumentTypeError(f"unknown {', '.join(unknown)}; choose from {', '.join(known)}")
        return text.split(",")

    default = ",".join(name for name in known if name not in skip)
    parser.add_argument(flag, type=parse, default=default, help=f"comma-separated, from {', '.join(known)}")


def positive(text: str) -> int:
    if (value := int(text)) < 1:
        raise ArgumentTypeError("must be at least 1")
    return value


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def add_data(parser: ArgumentParser) -> None:
    about = (
        "a folder of .h5mu files, or set DAIF_DATA; without it, only simulations and the sets of `datasets` are used"
    )
    parser.add_argument("--data", type=_folder, default=os.environ.get("DAIF_DATA") or None, help=about)


def quiet() -> None:
    """Keep logs and the libraries' warnings out from between the rows."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
