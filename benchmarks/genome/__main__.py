"""Measure what rests on pairs of features: tested links, and the tying of modalities that share no cells."""

from __future__ import annotations

from ..common.options import add_data, make_parser, positive, quiet, require_data
from ..common.report import print_machine
from . import links, unpaired

PARTS = {"links": links, "unpaired": unpaired}


def main() -> None:
    parser = make_parser("genome", __doc__, PARTS)
    add_data(parser)
    parser.add_argument("--genes", required=True, help="an annotation of mm10, in any form that pair_features reads")
    parser.add_argument("--seeds", type=positive, default=3, help="random halves of the cells")
    args = parser.parse_args()
    require_data(parser, args.data, [name for part in args.parts for name in PARTS[part].SETS])
    quiet()
    print_machine()
    for part in args.parts:
        PARTS[part].run(args)


if __name__ == "__main__":
    main()
