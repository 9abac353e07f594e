"""Whether every factor is real and no real one is left out, in whatever form the data comes."""

from __future__ import annotations

from ..common.options import add_data, make_parser, quiet, require_data
from ..common.report import print_machine
from . import forms, labels, loadings, ranks

PARTS = {"ranks": ranks, "forms": forms, "labels": labels, "loadings": loadings}


def main() -> None:
    parser = make_parser("factors", __doc__, PARTS)
    add_data(parser)
    args = parser.parse_args()
    require_data(parser, args.data, sorted({name for part in args.parts for name in PARTS[part].SETS}))
    quiet()
    print_machine()
    for part in args.parts:
        PARTS[part].run(args)


if __name__ == "__main__":
    main()
