"""Running the parts of a benchmark that were asked for."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Mapping

from .data import Absent
from .options import quiet
from .report import print_machine


def start(*peers: str) -> None:
    """Name the machine, and the versions of these packages."""
    quiet()
    print_machine(*peers)


def run_parts(args: Namespace, parts: Mapping[str, Callable[[Namespace], None]]) -> None:
    for name in filter(parts.__contains__, args.parts):
        try:
            parts[name](args)
        except Absent as error:
            print(f"Left out the rest of the part {name}: {error}.", file=sys.stderr)
