"""Whether every factor is real and no real one is left out, in whatever form the data comes."""

from __future__ import annotations

from ..common.options import add_data, make_parser
from ..common.running import run_parts, start
from . import forms, labels, loadings, ranks

PARTS = {"ranks": ranks, "forms": forms, "labels": labels, "loadings": loadings}


def main() -> None:
    parser = make_parser("factors", __doc__, PARTS)
    add_data(parser)
    args = parser.parse_args()
    start()
    run_parts(args, {name: part.run for name, part in PARTS.items()})


if __name__ == "__main__":
    main()
